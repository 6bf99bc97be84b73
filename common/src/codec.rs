//! The encoding of stored values: a format byte, then postcard.

use serde::{Deserialize, Serialize};

use crate::{ErrorKind, Result};

const FORMAT: u8 = 1;

/// Encodes a value for storage.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(96);
    bytes.push(FORMAT);
    postcard::to_io(value, bytes)
        .map_err(|error| ErrorKind::Internal.because(format!("cannot encode a value: {error}")))
}

/// Decodes what [`encode`] wrote.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    match bytes.split_first() {
        Some((&FORMAT, body)) => postcard::from_bytes(body).map_err(|error| {
            ErrorKind::Corrupt.because(format!("a stored value is damaged: {error}"))
        }),
        Some((format, _)) => Err(ErrorKind::Incompatible.because(format!(
            "a stored value has format {format}, and this version reads {FORMAT}; upgrade reckon"
        ))),
        None => Err(ErrorKind::Corrupt.because("a stored value is empty")),
    }
}
