//! The encoding of values: postcard, at some [level].
//!
//! A stored value starts with its *format*, the oldest level that can express it. So its bytes
//! depend on the value alone, and replicas that run different versions store the same.

use serde::{Deserialize, Serialize};

use crate::{
    Error, ErrorKind, Result,
    level::{self, Level, Loss, ScopeGuard},
};

/// Encodes a value for storage.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    let (mut bytes, mut format) = (Vec::with_capacity(96), Level::FIRST);
    loop {
        bytes.push(format.0);
        match level::scoped(format, Loss::Refused, || append(value, &mut bytes)) {
            (Ok(()), _) => return Ok(bytes),
            (Err(_), Some(needed)) => format = needed,
            (Err(error), None) => return Err(unencodable(&error)),
        }
        bytes.clear();
    }
}

/// The format of what [`encode`] wrote.
pub fn format_of(bytes: &[u8]) -> Level {
    bytes.first().map_or(Level::FIRST, |&format| Level(format))
}

/// Decodes what [`encode`] wrote, in this version or an earlier one.
#[inline]
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    let (format, body) = split_format(bytes)?;
    decode_message(body, format).map_err(|error| damaged(&error))
}

fn split_format(bytes: &[u8]) -> Result<(Level, &[u8])> {
    match bytes {
        [] => Err(ErrorKind::Corrupt.because("a stored value is empty")),
        [0, ..] => Err(damaged(&"it has no format")),
        [format, ..] if Level(*format) > Level::NEWEST => {
            Err(ErrorKind::Incompatible.because(format!(
                "a stored value has format {format}, and this version reads up to {}; upgrade reckon",
                Level::NEWEST
            )))
        }
        [format, body @ ..] => Ok((Level(*format), body)),
    }
}

#[cold]
fn damaged(how: &dyn std::fmt::Display) -> Error {
    ErrorKind::Corrupt.because(format!("a stored value is damaged: {how}"))
}

/// Adds a message for a peer at `level` to `bytes`. `Incompatible` means that it is too new.
pub fn append_message<T: Serialize + ?Sized>(
    message: &T,
    level: Level,
    bytes: &mut Vec<u8>,
) -> Result<()> {
    match level::scoped(level, Loss::Allowed, || append(message, bytes)) {
        (Ok(()), _) => Ok(()),
        (Err(_), Some(needed)) => Err(ErrorKind::Incompatible.because(format!(
            "this needs feature level {needed}, and the other side supports only {level}"
        ))),
        (Err(error), None) => Err(unencodable(&error)),
    }
}

/// Decodes a message from a peer at `level`.
#[inline]
pub fn decode_message<'a, T: Deserialize<'a>>(
    bytes: &'a [u8],
    level: Level,
) -> postcard::Result<T> {
    let _scope = ScopeGuard::enter(level, Loss::Allowed);
    postcard::from_bytes(bytes)
}

/// Passes `reply` on, unless it tells of a feature that a client at `level` does not know.
pub fn within_level<T: Serialize>(reply: T, level: Level) -> Result<T> {
    if level < Level::NEWEST && append_message(&reply, level, &mut Vec::new()).is_err() {
        let message = "it uses a feature that this client is too old for; upgrade the client";
        return Err(ErrorKind::Incompatible.because(message));
    }
    Ok(reply)
}

fn append<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) -> postcard::Result<()> {
    postcard::serialize_with_flavor(value, Append(bytes))
}

fn unencodable(error: &postcard::Error) -> Error {
    ErrorKind::Internal.because(format!("cannot encode a value: {error}"))
}

/// Has postcard encode straight into the output buffer.
struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::level::{Optional, Required, Since};

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Before {
        Old(u8, u8),
    }

    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    enum After {
        Old(
            u8,
            #[serde(with = "Optional::<2>")] u8,
            #[serde(with = "Required::<2>")] u8,
            u8,
        ),
        New(Since<2>),
    }

    const PLAIN: After = After::Old(7, 0, 0, 9);
    const ADVISED: After = After::Old(7, 1, 0, 9);
    const TOO_NEW: [After; 2] = [After::Old(7, 0, 1, 9), After::New(Since)];

    fn message(value: &After, level: Level) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        append_message(value, level, &mut bytes).map(|()| bytes)
    }

    #[test]
    fn a_stored_value_has_the_oldest_format_that_loses_nothing() {
        assert_eq!(encode(&PLAIN), encode(&Before::Old(7, 9)));
        assert_eq!(decode(&encode(&Before::Old(7, 9)).unwrap()), Ok(PLAIN));
        for value in TOO_NEW.into_iter().chain([ADVISED]) {
            let bytes = encode(&value).unwrap();
            assert_eq!((format_of(&bytes), decode(&bytes)), (Level(2), Ok(value)));
        }
    }

    #[test]
    fn a_format_from_a_later_version_says_to_upgrade() {
        let error = decode::<u8>(&[Level::NEWEST.0 + 1, 0]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Incompatible);
        assert!(error.to_string().contains("upgrade"));
    }

    #[test]
    fn an_older_peer_is_spared_what_is_optional_and_refused_the_rest() {
        let bytes = message(&ADVISED, Level::FIRST).unwrap();
        assert_eq!(postcard::from_bytes(&bytes), Ok(Before::Old(7, 9)));
        assert_eq!(decode_message(&bytes, Level::FIRST), Ok(PLAIN));
        assert_eq!(within_level(ADVISED, Level::FIRST), Ok(ADVISED));
        for value in TOO_NEW {
            let refusal = message(&value, Level::FIRST).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::Incompatible);
            let refusal = within_level(&value, Level::FIRST).unwrap_err();
            assert!(refusal.to_string().contains("upgrade the client"));
            assert!(postcard::to_stdvec(&value).is_err());
            let bytes = message(&value, Level(2)).unwrap();
            assert_eq!(decode_message(&bytes, Level(2)), Ok(value));
        }
    }
}
