//! The encoding of stored values: a format byte, then postcard.

use serde::{Deserialize, Serialize};

use crate::{ErrorKind, Result};

const FORMAT: u8 = 1;

/// Encodes a value for storage.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(96);
    bytes.push(FORMAT);
    append(value, &mut bytes)
        .map_err(|error| ErrorKind::Internal.because(format!("cannot encode a value: {error}")))?;
    Ok(bytes)
}

/// Adds the postcard encoding of `value` to `bytes`, with no format byte.
pub(crate) fn append<T: Serialize + ?Sized>(
    value: &T,
    bytes: &mut Vec<u8>,
) -> postcard::Result<()> {
    postcard::serialize_with_flavor(value, Append(bytes))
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
