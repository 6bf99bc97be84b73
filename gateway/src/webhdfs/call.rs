//! One WebHDFS request, and the forms that its reply can take.

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    http::{
        Method, StatusCode,
        header::{CONTENT_TYPE, LOCATION},
        request::Parts,
    },
    response::{IntoResponse, Response},
};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use reckonfs_client::Client;
use reckonfs_common::path::FsPath;
use serde::Serialize;
use serde_json::json;

use super::{Op, PREFIX};
use crate::{
    caller::{WebCaller, presented_token},
    hadoop::{delegation_token::unwrap, exception::Exception, facts, paths},
    http::{Parameters, PublicAddress, decode_path},
    state::Gateway,
};

pub(super) type WebReply = Result<Response, Exception>;

pub(super) struct WebCall {
    pub gateway: Arc<Gateway>,
    pub request: Parts,
    pub query: Parameters,
    pub op: Op,
    pub client: Client,
    pub token: Option<String>,
    /// Decoded, but not yet checked.
    pub path_text: String,
}

impl WebCall {
    pub async fn decode(gateway: Arc<Gateway>, request: Parts) -> Result<Self, Exception> {
        let query = Parameters::decode(request.uri.query())?;
        let token = token_at_issue(&request.method, &query)
            .or_else(|| presented_token(&request.headers, &query));
        let WebCaller { client, token } =
            WebCaller::identify(&gateway, &request, token, &query).await?;
        let raw_path = request.uri.path().strip_prefix(PREFIX).unwrap_or_default();
        Ok(Self {
            op: Op::of(&request.method, &query)?,
            path_text: decode_path(raw_path)?.into_owned(),
            gateway,
            request,
            query,
            client,
            token,
        })
    }

    /// The path of something that should exist.
    pub fn path(&self) -> Result<FsPath, Exception> {
        paths::existing(&self.path_text)
    }

    pub fn replicas(&self) -> u8 {
        facts::replicas(&self.client)
    }

    /// The second step is the first with `data=true`, so its address never expires.
    pub fn is_first_step(&self) -> Result<bool, Exception> {
        Ok(self.query.flag("data")? != Some(true))
    }

    pub fn redirect(&self) -> WebReply {
        let uri = &self.request.uri;
        let is_kept = |pair: &&str| {
            let name = pair.split('=').next().unwrap_or_default();
            !["", "data", "noredirect"]
                .iter()
                .any(|dropped| name.eq_ignore_ascii_case(dropped))
        };
        let pairs = uri.query().unwrap_or_default().split('&').filter(is_kept);
        let query = pairs.chain(["data=true"]).collect::<Vec<_>>().join("&");
        let location = PublicAddress::of(&self.request)?.url(&format!("{}?{query}", uri.path()));
        // Hadoop's client leaves letters beyond ASCII unescaped, which a header may not.
        let location = utf8_percent_encode(&location, CONTROLS).to_string();
        match self.query.flag("noredirect")? {
            Some(true) => json(json!({"Location": location})),
            _ => Ok((StatusCode::TEMPORARY_REDIRECT, [(LOCATION, location)]).into_response()),
        }
    }
}

pub(super) fn json(body: impl Serialize) -> WebReply {
    Ok(Json(body).into_response())
}

pub(super) fn raw_json(body: impl Into<Body>) -> WebReply {
    Ok(([(CONTENT_TYPE, "application/json")], body.into()).into_response())
}

pub(super) fn boolean(answer: bool) -> WebReply {
    json(json!({"boolean": answer}))
}

pub(super) fn done() -> WebReply {
    Ok(StatusCode::OK.into_response())
}

/// The token to renew or cancel. Hadoop sends no other with it, so it also stands for the caller.
fn token_at_issue(method: &Method, query: &Parameters) -> Option<String> {
    let (token, op) = (query.get("token")?, Op::of(method, query).ok()?);
    matches!(op, Op::RenewDelegationToken | Op::CancelDelegationToken).then(|| unwrap(token))
}
