//! The `/metrics`, `/health` and `/ready` pages of every kind of server.

use std::{sync::LazyLock, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::get,
};
use reckonfs_common::{
    Result,
    host::telemetry::{self, Gauge},
    protocol::health::Health,
};
use tokio::time::timeout;

const SCRAPE_PATIENCE: Duration = Duration::from_millis(200);

static HEALTHY: LazyLock<Gauge> =
    LazyLock::new(|| telemetry::gauge("healthy", "1 while /health answers 200"));
static READY: LazyLock<Gauge> =
    LazyLock::new(|| telemetry::gauge("ready", "1 while /ready answers 200"));
static OUTAGE: LazyLock<Gauge> = LazyLock::new(|| {
    let help = "1 while a metaserver or a gateway knows of files that cannot be read or written";
    telemetry::gauge("outage", help)
});

pub(crate) fn router(health: Health) -> Router {
    let ready = async |health: State<Health>| health_page(health.ready());
    let healthy = async |health: State<Health>| health_page(health.check().await);
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/health", get(healthy))
        .route("/ready", get(ready))
        .fallback(async || (StatusCode::NOT_FOUND, "try /metrics, /health or /ready\n"));
    router.with_state(health)
}

async fn metrics(State(health): State<Health>) -> impl IntoResponse {
    // A cluster in trouble is slow to answer, and its metrics must not be. The next scrape has it.
    let asker = health.clone();
    let asked = tokio::spawn(async move { asker.ask_cluster().await });
    drop(timeout(SCRAPE_PATIENCE, asked).await);
    HEALTHY.set(health.last_check().is_ok().into());
    READY.set(health.ready().is_ok().into());
    OUTAGE.set(health.outage().is_err().into());
    (
        [(CONTENT_TYPE, telemetry::CONTENT_TYPE)],
        telemetry::render(),
    )
}

pub(crate) fn health_page(verdict: Result<()>) -> (StatusCode, String) {
    match verdict {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}
