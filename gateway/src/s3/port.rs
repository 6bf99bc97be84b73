//! The S3 port, and what happens to each request before and after `s3s` sees it.

use std::sync::{Arc, LazyLock};

use axum::{
    Router,
    body::Body,
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, header::CONTENT_RANGE},
    response::{IntoResponse, Response},
};
use reckonfs_common::{
    Result,
    address::Address,
    host::telemetry::{self, Counter, Family, RequestId},
    net::bind_socket,
};
use s3s::{
    HttpResponse, S3Error, S3Result,
    config::StaticConfigProvider,
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::{
    access::{Admitted, Doorkeeper},
    body::{self, Fault},
    error::warn_of,
    hosts::Domains,
    lacking,
    operations::Operations,
};
use crate::{
    http::{self, HttpPeer, status_class},
    limits::MAX_XML_BYTES,
    state::Gateway,
};

static REQUESTS: LazyLock<Family<[(&str, &str); 2], Counter>> = LazyLock::new(|| {
    let help = "S3 requests, by operation and class of status";
    telemetry::register("gateway_s3_requests", help, Family::default())
});

#[derive(Clone, Debug)]
pub struct S3Config {
    pub listen: Address,
    /// A host below one of these names a bucket.
    pub domains: Vec<Address>,
}

pub(crate) struct S3Port {
    pub address: Address,
    socket: TcpListener,
    front: Arc<Front>,
}

struct Front {
    gateway: Arc<Gateway>,
    domains: Domains,
    service: S3Service,
}

impl S3Port {
    pub async fn bind(config: S3Config, gateway: Arc<Gateway>) -> Result<Self> {
        let socket = bind_socket(&config.listen).await?;
        let domains = Domains::new(&config.domains);
        let mut limits = s3s::config::S3Config::default();
        limits.xml_max_body_size = MAX_XML_BYTES;
        let mut service = S3ServiceBuilder::new(Operations);
        service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
        service.set_auth(Doorkeeper(gateway.clone()));
        service.set_access(Doorkeeper(gateway.clone()));
        service.set_host(domains.clone());
        service.set_validation(domains.clone());
        Ok(Self {
            address: config.listen.with_port(socket.local_addr()?.port()),
            socket,
            front: Arc::new(Front {
                gateway,
                domains,
                service: service.build(),
            }),
        })
    }

    pub async fn run(self, shutdown: CancellationToken) {
        tracing::info!(address = %self.address, "serving S3");
        let security = self.front.gateway.security.clone();
        let router = Router::new().fallback(serve).with_state(self.front);
        let dialect = http::Dialect {
            refuse: |why| finish(Err(s3_error!(SlowDown, "{why}")), RequestId::random()),
            capitalises_headers: false,
        };
        http::serve(self.socket, router, dialect, security, shutdown).await;
    }
}

async fn serve(State(front): State<Arc<Front>>, mut request: Request) -> Response {
    let (id, admitted) = (RequestId::random(), Admitted::default());
    let peer = request.extensions().get::<HttpPeer>().copied();
    let method = request.method().clone();
    request.extensions_mut().insert(admitted.clone());
    let answer = id.scope(front.clone().answer(request));
    // A change that is dropped halfway would leave its directories behind.
    let answer = match method.is_safe() {
        true => answer.await,
        false => (front.gateway.uploads.spawn(answer).await)
            .unwrap_or_else(|_| Err(s3_error!(InternalError, "the request was stopped"))),
    };
    let mut response = finish(answer, id);
    if let (None, StatusCode::FORBIDDEN, Some(peer)) =
        (admitted.operation(), response.status(), peer)
    {
        let why = "its access key or its signature is missing or not valid";
        (front.gateway.cluster).note_refusal(peer.remote.ip(), "s3", why);
    }
    let is_ranged =
        response.status().is_success() && response.headers().contains_key(CONTENT_RANGE);
    if method == Method::HEAD && is_ranged {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    let status = status_class(response.status());
    let labels = [
        ("op", admitted.operation().unwrap_or("none")),
        ("status", status),
    ];
    REQUESTS.get_or_create(&labels).inc();
    let headers = response.headers_mut();
    // An object may be a web page, on the console's host.
    headers.insert(
        "content-security-policy",
        HeaderValue::from_static("sandbox"),
    );
    headers.insert(
        "x-content-type-options",
        HeaderValue::from_static("nosniff"),
    );
    if let Ok(id) = id.to_string().try_into() {
        headers.insert("x-amz-request-id", id);
    }
    response
}

impl Front {
    async fn answer(self: Arc<Self>, request: Request) -> S3Result<HttpResponse> {
        let (screened, fault) = (self.screen(&request), Fault::default());
        let (parts, body) = request.into_parts();
        let body = body::checked(&parts, body, fault.clone());
        screened?;
        let response = self.service.call(Request::from_parts(parts, body)).await;
        let response = response.map_err(|error| warn_of(s3_error!(InternalError, "{error:?}")));
        fault.lock().take().map_or(response, Err)
    }

    fn screen(&self, request: &Request) -> S3Result {
        let gateway = &self.gateway;
        if !gateway.security.is_secure() {
            // Any web page can sign for such a gateway.
            let refused =
                |it: crate::hadoop::exception::Exception| s3_error!(AccessDenied, "{}", it.message);
            if !self.domains.cover(request.headers()) {
                gateway.hosts.check(request.headers()).map_err(refused)?;
            }
            http::refuse_other_origins(request, true).map_err(refused)?;
        } else if !gateway.is_private_enough(request) {
            return Err(s3_error!(
                AccessDenied,
                "files must not cross a network in the clear; use https:// on this port, or start \
                 the gateway with --allow-http"
            ));
        }
        lacking::refuse_form(request)
    }
}

/// Only an error's body is changed: it gets the request's id.
fn finish(answer: S3Result<HttpResponse>, id: RequestId) -> Response {
    let Ok(response) = answer.or_else(S3Error::to_http_response) else {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    };
    let xml = (response.body().bytes()).filter(|_| !response.status().is_success());
    match xml.as_deref().and_then(|it| it.strip_suffix(b"</Error>")) {
        Some(start) => {
            let end = format!("<RequestId>{id}</RequestId></Error>");
            response.map(|_| [start, end.as_bytes()].concat().into())
        }
        None => response.map(Body::new),
    }
}
