//! Who a caller is, and what proves it.
//!
//! Servers share a folder of [`Secrets`]. They prove themselves with its certificate, users with a
//! [`Token`] signed by it, and a user reaches a block only with a [`Capability`].

mod capability;
mod credentials;
mod guard;
mod identity;
mod keys;
mod secrets;
#[cfg(test)]
mod tests;
mod text;
mod tls;
mod token;

pub use capability::{Access, Capability};
pub(crate) use credentials::Claim;
pub use credentials::Credentials;
pub(crate) use guard::Admission;
pub use guard::Security;
pub use identity::{Identity, Principal, current_user};
pub use keys::KeyId;
pub use secrets::{KeyState, Secrets};
pub use text::read_text_file;
pub use token::{Token, TokenId};

/// Seconds since 1970 by the wall clock, which decides only when tokens and capabilities expire.
fn unix_now() -> u64 {
    let since_epoch = std::time::UNIX_EPOCH.elapsed();
    since_epoch.map_or(0, |elapsed| elapsed.as_secs())
}
