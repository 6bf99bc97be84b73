//! Lets every metaserver cache directories, so that checking a path needs no call to another.
//!
//! A directory changes only after each cached copy is dropped or has expired. Start with `cache.rs`,
//! the holder's side. `grants.rs` and `revoke.rs` are the owner's.

pub mod cache;
pub mod deposed_holders;
pub mod grants;
pub mod old_holders;
pub mod renew;
pub mod revoke;
