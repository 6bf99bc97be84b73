//! Who a request comes from.

use std::net::IpAddr;

use axum::http::{HeaderMap, header::AUTHORIZATION, request::Parts};
use reckonfs_client::Client;
use reckonfs_common::{identity::Identity, net::security::Credentials};

use crate::{
    hadoop::delegation_token,
    hadoop::exception::{Class, Exception},
    http::{HttpPeer, Parameters},
    state::Gateway,
};

/// Hadoop's name for a caller who gives none.
const ANONYMOUS: &str = "dr.who";

/// A caller whose token, if the cluster has tokens, was valid when the request came.
pub(crate) struct WebCaller {
    /// It has this caller's rights and no others.
    pub client: Client,
    pub token: Option<String>,
}

/// The token in the `Authorization` header, or else in the `delegation` parameter.
pub(crate) fn presented_token(headers: &HeaderMap, query: &Parameters) -> Option<String> {
    let bearer = || {
        let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then_some(token)
    };
    bearer()
        .or(query.get("delegation"))
        .map(delegation_token::unwrap)
}

impl WebCaller {
    pub async fn identify(
        gateway: &Gateway,
        request: &Parts,
        token: Option<String>,
        query: &Parameters,
    ) -> Result<Self, Exception> {
        let peer = request
            .extensions
            .get::<HttpPeer>()
            .map(|it| it.remote.ip());
        let caller = Self::admit(gateway, peer, token, query).await;
        if let (Err(refusal), Some(peer)) = (&caller, peer)
            && refusal.class == Class::Unauthenticated
        {
            gateway.cluster.note_refusal(peer, "http", &refusal.message);
        }
        caller
    }

    async fn admit(
        gateway: &Gateway,
        peer: Option<IpAddr>,
        token: Option<String>,
        query: &Parameters,
    ) -> Result<Self, Exception> {
        let token = token.filter(|_| gateway.security.is_secure());
        let (key, credentials) = match &token {
            Some(token) => (token.as_str(), authenticate(gateway, token)?),
            None if gateway.security.is_secure() => {
                return Err(Class::Unauthenticated.because(
                    "this cluster needs a token; send it as \"Authorization: Bearer TOKEN\" or as \
                     the delegation parameter",
                ));
            }
            None => {
                let name = query.parse("user.name", "a user's name", user_name)?;
                let name = name.unwrap_or(ANONYMOUS);
                let identity = Identity {
                    name: name.to_owned(),
                    groups: Vec::new(),
                };
                (name, Credentials::user(identity))
            }
        };
        let other = query.parse("doas", "a user's name", user_name)?;
        let credentials = other.into_iter().fold(credentials, Credentials::acting_as);
        let client = gateway.cluster.client(key, credentials, peer).await?;
        Ok(Self { client, token })
    }
}

pub(crate) fn authenticate(gateway: &Gateway, token: &str) -> Result<Credentials, Exception> {
    let credentials = gateway.security.authenticate(token);
    credentials.map_err(|error| Class::Unauthenticated.because(error.to_string()))
}

/// A name also has to do as the last part of a home directory's path.
fn user_name(text: &str) -> Option<&str> {
    let legal = |letter: char| letter.is_alphanumeric() || "._-@$".contains(letter);
    let fits = text.len() <= Identity::MAX_NAME_BYTES && !text.starts_with('.');
    (fits && text.chars().all(legal)).then_some(text)
}
