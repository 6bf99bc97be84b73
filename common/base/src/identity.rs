//! A user, as every part knows one.

use serde::{Deserialize, Serialize};

use crate::{ErrorKind, Result};

/// A user.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    pub name: String,
    pub groups: Vec<String>,
}

impl Identity {
    pub const MAX_NAME_BYTES: usize = 255;
    pub const MAX_GROUPS: usize = 256;

    /// Refuses names that could not be stored or shown safely.
    pub fn validate(&self) -> Result<()> {
        if self.groups.len() > Self::MAX_GROUPS {
            let message = format!("a user may have {} groups at most", Self::MAX_GROUPS);
            return Err(ErrorKind::LimitExceeded.because(message));
        }
        let is_bad = |name: &&String| {
            name.is_empty() || name.len() > Self::MAX_NAME_BYTES || name.contains(char::is_control)
        };
        match std::iter::once(&self.name).chain(&self.groups).find(is_bad) {
            None => Ok(()),
            Some(name) => Err(ErrorKind::InvalidInput.because(format!(
                "{name:?} cannot name a user or group; use 1 to {} bytes and no control characters",
                Self::MAX_NAME_BYTES
            ))),
        }
    }
}
