//! A metaserver's signed word that a user may read, or write, one block.

use std::{fmt, time::Duration};

use reckonfs_base::ids::BlockId;
use ring::hmac;
use serde::{Deserialize, Serialize};

use super::KeyId;

/// What a capability allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
}

/// Empty in a cluster without secrets.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capability(pub(super) Option<Grant>);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Grant {
    pub key: KeyId,
    pub expires: u64,
    signature: [u8; 32],
}

impl Capability {
    /// By the issuer's wall clock. What is left after [`Self::RENEW_AFTER`] absorbs clock errors.
    pub const LIFETIME: Duration = Duration::from_secs(2 * 3600);
    /// A holder asks for a new one before using one that it has had this long.
    pub const RENEW_AFTER: Duration = Duration::from_secs(10 * 60);
    /// For this long after it has expired, a reader can still exchange it for a new one.
    pub const RENEWABLE_FOR: Duration = Duration::from_secs(24 * 3600);

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

impl fmt::Debug for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Capability")
    }
}

impl Grant {
    pub fn sign(id: KeyId, key: &hmac::Key, block: BlockId, access: Access, expires: u64) -> Self {
        let mut signature = [0; 32];
        signature.copy_from_slice(hmac::sign(key, &message(block, access, expires)).as_ref());
        Self {
            key: id,
            expires,
            signature,
        }
    }

    pub fn covers(&self, key: &hmac::Key, block: BlockId, access: Access) -> bool {
        hmac::verify(key, &message(block, access, self.expires), &self.signature).is_ok()
    }
}

fn message(block: BlockId, access: Access, expires: u64) -> Vec<u8> {
    [
        &block.0.to_le_bytes()[..],
        &expires.to_le_bytes(),
        &[access as u8],
    ]
    .concat()
}
