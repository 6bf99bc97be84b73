//! Users and servers as callers.

use std::sync::Arc;

use reckonfs_base::identity::Identity;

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
