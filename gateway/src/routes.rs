//! The one table of routes, and the checks and headers that all of them share.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode},
    middleware::{self, Next},
    response::{IntoResponse, Redirect, Response},
    routing::{MethodRouter, any, get, post},
};
use reckonfs_common::host::telemetry::RequestId;

use crate::{
    console,
    hadoop::exception::{Class, Exception},
    http,
    monitoring::health_page,
    state::Gateway,
    webhdfs::{self, Op},
};

/// A request that the gateway answers, for tests that must try every one.
#[derive(Clone, Debug)]
pub struct Route {
    pub method: Method,
    /// A path and query that reach it.
    pub target: String,
    /// Whether it is served without a token. Such a route shows nothing of the files or cluster.
    pub public: bool,
}

#[derive(Clone, Copy)]
enum Kind {
    Public,
    PublicForm,
    /// With `Tree`, the path and everything below it.
    Page,
    Tree,
    WebHdfs,
}

/// The cause names servers, so it is kept for the log and the metrics port.
fn vaguely(verdict: reckonfs_common::Result<()>, summary: &str) -> impl IntoResponse + use<> {
    health_page(verdict.map_err(|error| error.kind().because(summary)))
}

fn table() -> [(&'static str, Kind, MethodRouter<Arc<Gateway>>); 9] {
    let health = async |gateway: State<Arc<Gateway>>| {
        vaguely(
            gateway.health.check().await,
            "some files cannot be read or written",
        )
    };
    let ready = async |gateway: State<Arc<Gateway>>| {
        vaguely(gateway.health.ready(), "cannot reach the cluster")
    };
    [
        ("/", Kind::Page, get(console::overview)),
        (console::FILES, Kind::Tree, get(console::files)),
        (console::USAGE, Kind::Tree, get(console::usage)),
        (webhdfs::PREFIX, Kind::WebHdfs, any(webhdfs::serve)),
        (console::SIGN_IN, Kind::PublicForm, post(console::sign_in)),
        (console::STYLE, Kind::Public, get(console::style)),
        ("/health", Kind::Public, get(health)),
        ("/ready", Kind::Public, get(ready)),
        // Where people who know the NameNode look for the file browser.
        (
            "/explorer.html",
            Kind::Public,
            get(async || Redirect::to("/files/")),
        ),
    ]
}

/// Every route, with each WebHDFS operation apart, and both steps of those that have two.
pub fn routes() -> Vec<Route> {
    let route = |method, target: &str, public| Route {
        method,
        target: target.to_owned(),
        public,
    };
    let mut routes = Vec::new();
    for (path, kind, _) in table() {
        match kind {
            Kind::Public => routes.push(route(Method::GET, path, true)),
            Kind::PublicForm => routes.push(route(Method::POST, path, true)),
            Kind::Page => routes.push(route(Method::GET, path, false)),
            Kind::Tree => routes.extend(
                ["/", "/probe", "/probe?download=true"]
                    .map(|rest| route(Method::GET, &format!("{path}{rest}"), false)),
            ),
            Kind::WebHdfs => {
                for op in Op::ALL {
                    let target = format!("{path}/probe?op={}", op.name());
                    routes.push(route(op.method(), &target, false));
                    if op.redirects() {
                        routes.push(route(op.method(), &format!("{target}&data=true"), false));
                    }
                }
            }
        }
    }
    routes
}

pub(crate) fn router(gateway: Arc<Gateway>) -> Router {
    let mut router = Router::new();
    for (path, kind, handler) in table() {
        if matches!(kind, Kind::Tree | Kind::WebHdfs) {
            router = router.route(&format!("{path}/"), handler.clone());
            router = router.route(&format!("{path}/{{*rest}}"), handler.clone());
        }
        router = router.route(path, handler);
    }
    let lost = "no such page; the console is at /, and WebHDFS at /webhdfs/v1/\n";
    router
        .fallback(move || async move { (StatusCode::NOT_FOUND, lost) })
        .layer(middleware::from_fn_with_state(gateway.clone(), admit))
        .with_state(gateway)
}

async fn admit(State(gateway): State<Arc<Gateway>>, request: Request, next: Next) -> Response {
    let id = RequestId::random();
    let mut response = match screen(&gateway, &request) {
        Ok(()) => id.scope(next.run(request)).await,
        Err(refusal) => refusal.into_response(),
    };
    let headers = response.headers_mut();
    for (name, value) in [
        ("cache-control", "no-store"),
        ("x-content-type-options", "nosniff"),
        ("cross-origin-resource-policy", "same-origin"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    if let Ok(id) = id.to_string().try_into() {
        headers.insert("x-request-id", id);
    }
    response
}

fn screen(gateway: &Gateway, request: &Request) -> Result<(), Exception> {
    let path = request.uri().path();
    if matches!(path, "/health" | "/ready") {
        return Ok(());
    }
    if gateway.security.is_secure() {
        if !gateway.is_private_enough(request) {
            return Err(Class::Security.because(
                "tokens must not cross a network in the clear; use https:// or swebhdfs:// on \
                 this port, or start the gateway with --allow-http",
            ));
        }
    } else {
        // A rebound name is given no token, so only a gateway without them has to fear one.
        gateway.hosts.check(request.headers())?;
    }
    http::refuse_other_origins(request, !path.starts_with(webhdfs::PREFIX))
}
