//! Gives, renews and cancels delegation tokens.

use std::time::SystemTime;

use reckonfs_common::{host::telemetry::RequestId, level::Level, net::security::Token};
use serde_json::json;

use super::{
    call::{WebCall, WebReply, done, json},
    listing::millis,
};
use crate::{
    exception::{Class, Exception},
    http::PublicAddress,
    token_envelope::{put_field, put_number, wrap},
};

/// Hands the caller's own token back in that envelope, so it grants nothing new.
pub(super) fn get(call: &WebCall) -> WebReply {
    let Some(token) = &call.token else {
        return json(json!({"Token": null}));
    };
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
        _ => identifier(&own_token(call)?, call.query.get("renewer").unwrap_or("")),
    };
    json(json!({"Token": {"urlString": wrap(&identifier, token, kind, service)}}))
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
    let none = || Class::Unsupported.because("this cluster has no secrets, and so no tokens");
    Ok(call.token.as_ref().ok_or_else(none)?.parse()?)
}

/// What Hadoop's `AbstractDelegationTokenIdentifier` reads. The gateway never does.
fn identifier(token: &Token, renewer: &str) -> Vec<u8> {
    const VERSION: u8 = 0;
    let mut bytes = vec![VERSION];
    let real_user = "";
    for name in [&token.identity().name, renewer, real_user] {
        put_field(&mut bytes, name.as_bytes());
    }
    // YARN tells the tokens of different jobs apart by this.
    let sequence = RequestId::random().0 >> 33;
    let (issued, key) = (millis(SystemTime::now()), 0);
    for number in [issued, millis(token.expires()), sequence, key] {
        put_number(&mut bytes, number);
    }
    bytes
}
