//! The control group's decisions about metaservers, free of I/O, clocks and randomness.

mod membership;
mod roles;
pub mod shares;
pub mod skew;
#[cfg(test)]
mod tests;

pub use membership::Membership;
