//! Our tokens in the envelope that Hadoop's Java client needs: four counted fields, in base64.

use std::time::SystemTime;

use axum::http::Method;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use reckonfs_common::{level::Level, security::Token, telemetry::RequestId};
use serde_json::json;

use super::{
    Op,
    call::{Call, Reply, done, json},
    listing::millis,
};
use crate::{
    exception::{Class, Exception},
    http::{PublicAddress, Query},
};

/// In Hadoop's `WritableUtils` form, a number over 127 starts with this less its count of bytes.
const NO_BYTES_FOLLOW: u8 = 0x90;

/// Hands the caller's own token back in that envelope, so it grants nothing new.
pub(super) fn get(call: &Call) -> Reply {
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
    let identifier = match call.client.directory().cluster_map().level {
        Level::FIRST => Vec::new(),
        _ => identifier(&own_token(call)?, call.query.get("renewer").unwrap_or("")),
    };
    json(json!({"Token": {"urlString": wrap(&identifier, token, kind, service)}}))
}

/// Says when the token expires. Nothing can put that off.
pub(super) fn renew(call: &Call) -> Reply {
    json(json!({"long": millis(own_token(call)?.expires())}))
}

/// YARN asks this when a job ends. The envelope holds its user's own token, which stays valid.
pub(super) fn cancel(call: &Call) -> Reply {
    own_token(call)?;
    done()
}

/// The token to renew or cancel. Hadoop sends no other with it, so it also stands for the caller.
pub(super) fn token_at_issue(method: &Method, query: &Query) -> Option<String> {
    let (token, op) = (query.get("token")?, Op::of(method, query).ok()?);
    matches!(op, Op::RenewDelegationToken | Op::CancelDelegationToken).then(|| unwrap(token))
}

fn own_token(call: &Call) -> Result<Token, Exception> {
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

/// The token goes in the password, which Hadoop keeps out of its logs.
fn wrap(identifier: &[u8], token: &str, kind: &str, service: &str) -> String {
    let mut bytes = Vec::new();
    put_field(&mut bytes, identifier);
    for field in [token, kind, service] {
        put_field(&mut bytes, field.as_bytes());
    }
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// The token in an envelope. Any other text is taken for a bare token.
pub(crate) fn unwrap(text: &str) -> String {
    let text = text.trim();
    let password = || {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (_identifier, rest) = take_field(&bytes)?;
        String::from_utf8(take_field(rest)?.0.to_vec()).ok()
    };
    password().unwrap_or_else(|| text.to_owned())
}

fn put_number(bytes: &mut Vec<u8>, number: u64) {
    let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
    match number {
        ..0x80 => bytes.push(number as u8),
        _ => bytes.extend([NO_BYTES_FOLLOW - digits.len() as u8].iter().chain(digits)),
    }
}

fn put_field(bytes: &mut Vec<u8>, field: &[u8]) {
    put_number(bytes, field.len() as u64);
    bytes.extend(field);
}

/// A field and what follows it. None is longer than a request's head.
fn take_field(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&first, rest) = bytes.split_first()?;
    let (length, rest) = match (first, NO_BYTES_FOLLOW.wrapping_sub(first), rest) {
        (..0x80, ..) => (first.into(), rest),
        (_, 1, &[low, ref rest @ ..]) => (low.into(), rest),
        (_, 2, &[high, low, ref rest @ ..]) => (u16::from_be_bytes([high, low]), rest),
        _ => return None,
    };
    rest.split_at_checked(length.into())
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use reckonfs_common::fuzz;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_token_is_the_same_bare_or_wrapped(token in "rk1_[a-zA-Z0-9_-]{0,400}", identifier: Vec<u8>, service: String) {
            prop_assert_eq!(&unwrap(&token), &token);
            prop_assert_eq!(unwrap(&wrap(&identifier, &token, "WEBHDFS delegation", &service)), token);
        }
    }

    #[test]
    fn numbers_take_hadoops_form() {
        let mut bytes = Vec::new();
        for number in [0, 127, 128, 256, 1 << 40] {
            put_number(&mut bytes, number);
        }
        assert_eq!(
            bytes,
            [0, 127, 0x8F, 128, 0x8E, 1, 0, 0x8A, 1, 0, 0, 0, 0, 0]
        );
    }

    #[test]
    fn fuzz_delegation_envelope() {
        let sample = |length| {
            BASE64_URL_SAFE_NO_PAD
                .decode(wrap(b"id", &"t".repeat(length), "kind", "service"))
                .unwrap()
        };
        fuzz::run([1, 200, 300].map(sample), |bytes| {
            let text = BASE64_URL_SAFE_NO_PAD.encode(bytes);
            let token = unwrap(&text);
            assert!(token == text || token.len() < bytes.len());
            token != text
        });
    }
}
