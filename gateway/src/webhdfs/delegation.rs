//! Our tokens in the envelope that Hadoop's Java client needs: four counted fields, in base64.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::json;

use super::call::{Call, Reply, json};
use crate::http::PublicAddress;

/// The first byte of a count that takes one or two more bytes, in Hadoop's `WritableUtils` form.
const ONE_BYTE_FOLLOWS: u8 = 0x8F;
const TWO_BYTES_FOLLOW: u8 = 0x8E;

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
    json(json!({"Token": {"urlString": wrap(token, kind, service)}}))
}

/// The token goes in the password, which Hadoop keeps out of its logs. The identifier is empty.
fn wrap(token: &str, kind: &str, service: &str) -> String {
    let mut bytes = Vec::new();
    for field in ["", token, kind, service] {
        // No field can be longer than a request's head.
        let length = u16::try_from(field.len()).unwrap_or(u16::MAX);
        match length.to_be_bytes() {
            [0, low @ ..0x80] => bytes.push(low),
            [0, low] => bytes.extend([ONE_BYTE_FOLLOWS, low]),
            [high, low] => bytes.extend([TWO_BYTES_FOLLOW, high, low]),
        }
        bytes.extend(field.bytes().take(length.into()));
    }
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// The token in an envelope. Any other text is taken for a bare token.
pub(crate) fn unwrap(text: &str) -> String {
    let text = text.trim();
    let password = || {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (length, rest) = match *bytes.strip_prefix(&[0])? {
            [low @ ..0x80, ref rest @ ..] | [ONE_BYTE_FOLLOWS, low, ref rest @ ..] => {
                (low.into(), rest)
            }
            [TWO_BYTES_FOLLOW, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]), rest),
            _ => return None,
        };
        String::from_utf8(rest.get(..length.into())?.to_vec()).ok()
    };
    password().unwrap_or_else(|| text.to_owned())
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use reckonfs_common::fuzz;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_token_is_the_same_bare_or_wrapped(token in "rk1_[a-zA-Z0-9_-]{0,400}", service: String) {
            prop_assert_eq!(&unwrap(&token), &token);
            prop_assert_eq!(unwrap(&wrap(&token, "WEBHDFS delegation", &service)), token);
        }
    }

    #[test]
    fn fuzz_delegation_envelope() {
        let sample = |length| {
            BASE64_URL_SAFE_NO_PAD
                .decode(wrap(&"t".repeat(length), "kind", "service"))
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
