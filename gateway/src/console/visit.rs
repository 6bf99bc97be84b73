//! Who is looking at the console, and how a browser keeps its token between pages.

use std::sync::Arc;

use axum::{
    body::to_bytes,
    extract::{FromRequestParts, Request, State},
    http::{
        HeaderMap, HeaderValue,
        header::{COOKIE, SET_COOKIE},
        request::Parts,
    },
    response::{IntoResponse, Redirect, Response},
};
use reckonfs_client::Client;
use reckonfs_common::net::security::Token;
use tokio::time::timeout;

use super::layout::PageFrame;
use crate::{
    caller::{WebCaller, authenticate, presented_token},
    hadoop::delegation_token,
    hadoop::exception::{Class, Exception},
    http::{Parameters, PublicAddress},
    limits::FIRST_REQUEST_TIMEOUT,
    state::Gateway,
};

/// Only the console's pages accept it, and none of them changes anything.
const COOKIE_PREFIX: &str = "reckon_token=";

/// A request for a page, by a caller who has been let in.
pub(crate) struct Visit {
    pub(super) client: Client,
    pub(super) query: Parameters,
    pub(super) layout: PageFrame,
}

impl FromRequestParts<Arc<Gateway>> for Visit {
    type Rejection = Response;

    async fn from_request_parts(
        request: &mut Parts,
        gateway: &Arc<Gateway>,
    ) -> Result<Self, Response> {
        let address = PublicAddress::of(request).map_err(IntoResponse::into_response)?;
        let mut layout = PageFrame::new(&address, gateway.security.is_secure());
        let query =
            Parameters::decode(request.uri.query()).map_err(|error| layout.failure(&error))?;
        let token =
            presented_token(&request.headers, &query).or_else(|| remembered(&request.headers));
        let tried = token.is_some();
        let caller = WebCaller::identify(gateway, request, token, &query).await;
        let caller = caller.map_err(|error| match error.class {
            Class::Unauthenticated => layout.sign_in(tried.then_some(&error.message)),
            _ => layout.failure(&error),
        })?;
        layout.user = Some(caller.client.user().to_owned());
        layout.names_user = query.get("user.name").is_some() && caller.token.is_none();
        if query.get("delegation").is_some() {
            layout.cookie = caller.token.and_then(|token| cookie(&token, &address));
        }
        Ok(Self {
            client: caller.client,
            query,
            layout,
        })
    }
}

fn remembered(headers: &HeaderMap) -> Option<String> {
    let lines = headers
        .get_all(COOKIE)
        .iter()
        .filter_map(|line| line.to_str().ok());
    let mut cookies = lines.flat_map(|line| line.split(';'));
    let token = cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE_PREFIX));
    token.map(str::to_owned)
}

/// An empty token erases the cookie.
fn cookie(token: &str, address: &PublicAddress) -> Option<HeaderValue> {
    let secure = if address.https { "; Secure" } else { "" };
    let erase = if token.is_empty() { "; Max-Age=0" } else { "" };
    let path = &address.prefix;
    let cookie =
        format!("{COOKIE_PREFIX}{token}; Path={path}/; HttpOnly; SameSite=Strict{secure}{erase}");
    cookie.try_into().ok()
}

/// Takes the form's token, or signs out if it has none.
pub(crate) async fn sign_in(
    State(gateway): State<Arc<Gateway>>,
    request: Request,
) -> Result<Response, Exception> {
    let (request, body) = request.into_parts();
    let address = PublicAddress::of(&request)?;
    let Ok(Ok(form)) = timeout(FIRST_REQUEST_TIMEOUT, to_bytes(body, 2 * Token::MAX_BYTES)).await
    else {
        return Err(Class::IllegalArgument.because("the form is too large, or did not arrive"));
    };
    let form = Parameters::decode(Some(&String::from_utf8_lossy(&form)))?;
    let token = form
        .get("token")
        .map(delegation_token::unwrap)
        .unwrap_or_default();
    if !token.is_empty()
        && let Err(refusal) = authenticate(&gateway, &token)
    {
        return Ok(PageFrame::new(&address, true).sign_in(Some(&refusal.message)));
    }
    let mut response = Redirect::to(&address.url("/")).into_response();
    response
        .headers_mut()
        .extend(cookie(&token, &address).map(|cookie| (SET_COOKIE, cookie)));
    Ok(response)
}
