//! Who a caller is, and what proves it.
//!
//! Servers share a folder of [`Secrets`], and prove themselves with its certificate. Users show a
//! [`Token`] that it signed, and reach a block only with a [`Capability`]. Start with `guard.rs`.

mod capability;
mod credentials;
mod guard;
mod keyring;
mod keys;
mod principal;
mod secrets;
#[cfg(test)]
mod tests;
mod text;
mod tls;
mod token;

pub use reckonfs_base::identity::Identity;

pub use self::{
    capability::{Access, Capability},
    credentials::Credentials,
    guard::Security,
    keys::KeyId,
    principal::{Principal, current_user},
    secrets::{Edition, KeyState, Secrets},
    text::read_text_file,
    token::{Token, TokenId},
};
pub(crate) use self::{credentials::Claim, guard::Admission};

/// Seconds since 1970 by the wall clock, which decides only when tokens and capabilities expire.
fn unix_now() -> u64 {
    let since_epoch = std::time::UNIX_EPOCH.elapsed();
    since_epoch.map_or(0, |elapsed| elapsed.as_secs())
}
