//! Decides the next cluster map when a metaserver joins, leaves, dies or is overloaded.
//!
//! The same map and the same event always give the same plan. Start with `membership.rs`.

mod membership;
mod roles;
pub mod shares;
pub mod skew;
#[cfg(test)]
mod tests;

pub use self::membership::Membership;
