//! The `/metrics` and `/health` pages of every kind of server.

use std::sync::LazyLock;

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use reckonfs_common::{
    Result,
    net::Address,
    telemetry::{self, Gauge},
};

use crate::Running;

static HEALTHY: LazyLock<Gauge> =
    LazyLock::new(|| telemetry::gauge("healthy", "1 while /health answers 200"));

/// Binds a port that shows this process's metrics, and the verdict of `health`.
pub async fn serve_metrics(
    listen: &Address,
    health: impl Fn() -> Result<()> + Clone + Send + Sync + 'static,
) -> Result<Running> {
    let (check, healthy) = (health.clone(), &*HEALTHY);
    let metrics = move || async move {
        healthy.set(check().is_ok().into());
        (
            [(CONTENT_TYPE, telemetry::CONTENT_TYPE)],
            telemetry::render(),
        )
    };
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/health", get(move || async move { health_page(health()) }))
        .fallback(async || (StatusCode::NOT_FOUND, "try /metrics or /health\n"));
    Running::bind(listen, router, None).await
}

pub(crate) fn health_page(verdict: Result<()>) -> (StatusCode, String) {
    match verdict {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}
