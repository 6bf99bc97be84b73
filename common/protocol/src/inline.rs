//! The bytes of a tiny file, which lie in its record and in no block.

use bytes::Bytes;
use reckonfs_base::{ErrorKind, Result};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// The checksum is the writer's, and each reader checks it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inline {
    bytes: Bytes,
    checksum: u32,
}

impl Inline {
    pub fn new(bytes: Bytes) -> Self {
        let checksum = xxh3_64(&bytes) as u32;
        Self { bytes, checksum }
    }

    pub fn length(&self) -> usize {
        self.bytes.len()
    }

    pub fn verified(&self) -> Result<Bytes> {
        let damaged = "the bytes in its record fail their checksum; retrieve it from a backup";
        (xxh3_64(&self.bytes) as u32 == self.checksum)
            .then(|| self.bytes.clone())
            .ok_or_else(|| ErrorKind::Corrupt.because(damaged))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_byte_is_never_handed_out() {
        let mut inline = Inline::new("abc".into());
        assert_eq!(inline.verified().unwrap(), "abc");
        inline.bytes = "abb".into();
        assert_eq!(inline.verified().unwrap_err().kind(), ErrorKind::Corrupt);
    }
}
