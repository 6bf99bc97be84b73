//! Our tokens in the envelope that Hadoop's Java client needs: four counted fields, in base64.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

/// In Hadoop's `WritableUtils` form, a number over 127 starts with this less its count of bytes.
const NO_BYTES_FOLLOW: u8 = 0x90;

/// The token goes in the password, which Hadoop keeps out of its logs.
pub fn wrap(identifier: &[u8], token: &str, kind: &str, service: &str) -> String {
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

pub fn put_number(bytes: &mut Vec<u8>, number: u64) {
    let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
    match number {
        ..0x80 => bytes.push(number as u8),
        _ => bytes.extend([NO_BYTES_FOLLOW - digits.len() as u8].iter().chain(digits)),
    }
}

pub fn put_field(bytes: &mut Vec<u8>, field: &[u8]) {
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
    use reckonfs_kit::fuzz;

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
