//! Gives, renews and cancels delegation tokens.

use std::time::{Duration, SystemTime};

use reckonfs_common::{identity::Identity, level::Level, net::security::Token};
use serde_json::json;

use super::call::{WebCall, WebReply, done, json};
use crate::{
    hadoop::{
        delegation_token::{self, identifier, wrap},
        exception::{Class, Exception},
        facts::millis,
    },
    http::PublicAddress,
};

/// HDFS's longest.
const PROXY_TOKEN_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// The caller's own token grants nothing new. A proxy gets one of the user that it acts as, since
/// it hands that to the user's job.
fn token_to_give(call: &WebCall) -> Result<Token, Exception> {
    let (own, name) = (own_token(call)?, call.client.user().to_owned());
    if own.identity().name == name {
        return Ok(own);
    }
    // The token does not say that a proxy holds it, so it must give no more than the proxy has.
    let settings = &call.client.map_cache().cluster_map().settings;
    if name == settings.superuser || settings.proxy_users.names(&name) {
        return Err(Class::AccessControl.because(format!("no proxy gets a token of {name}, who is the superuser or a proxy too; use doas on each call")));
    }
    let left = own
        .expires()
        .duration_since(SystemTime::now())
        .unwrap_or_default();
    let identity = Identity {
        name,
        groups: Vec::new(),
    };
    Ok((call.gateway.security).issue_token(identity, left.min(PROXY_TOKEN_LIFETIME))?)
}

pub(super) fn get(call: &WebCall) -> WebReply {
    if call.token.is_none() {
        return json(json!({"Token": null}));
    }
    let token = token_to_give(call)?;
    let address = PublicAddress::of(&call.request)?;
    let kind = if address.https {
        "SWEBHDFS delegation"
    } else {
        "WEBHDFS delegation"
    };
    let kind = call.query.get("kind").unwrap_or(kind);
    // The Java client picks its token by the gateway's IP address and port.
    let service = match address.authority.strip_prefix("localhost:") {
        Some(port) => format!("127.0.0.1:{port}"),
        None => address.authority,
    };
    let service = call.query.get("service").unwrap_or(&service);
    // A gateway of 0.1.0 takes no envelope that has an identifier.
    let identifier = match call.client.map_cache().cluster_map().level {
        Level::FIRST => Vec::new(),
        _ => identifier(&token, call.query.get("renewer").unwrap_or("")),
    };
    json(json!({"Token": {"urlString": wrap(&identifier, &token.reveal(), kind, service)}}))
}

/// Says when the token expires. Nothing can put that off.
pub(super) fn renew(call: &WebCall) -> WebReply {
    json(json!({"long": millis(own_token(call)?.expires())}))
}

/// YARN asks this when a job ends. The envelope holds its user's own token, which stays valid.
pub(super) fn cancel(call: &WebCall) -> WebReply {
    own_token(call)?;
    done()
}

fn own_token(call: &WebCall) -> Result<Token, Exception> {
    Ok(call
        .token
        .as_ref()
        .ok_or_else(delegation_token::none_here)?
        .parse()?)
}
