//! Users and servers as callers.

use std::sync::Arc;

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

/// Who is at the other end of a connection. It never changes while the connection lasts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Principal {
    User(Arc<Identity>),
    Server,
}

/// The name of the account that runs this process, or its number if it has no name.
pub fn current_user() -> String {
    let uid = rustix::process::geteuid().as_raw().to_string();
    let accounts = std::fs::read("/etc/passwd").unwrap_or_default();
    let listed = String::from_utf8_lossy(&accounts).lines().find_map(|line| {
        let mut fields = line.split(':');
        let name = fields.next()?;
        (fields.nth(1)? == uid).then(|| name.to_owned())
    });
    // An account from a directory service is not in the file, but its login sets these.
    let from_login = |variable| std::env::var(variable).ok().filter(|name| !name.is_empty());
    listed
        .or_else(|| from_login("USER"))
        .or_else(|| from_login("LOGNAME"))
        .unwrap_or(uid)
}
