//! How a metaserver finds and questions the others directly.
//!
//! All of it works while no group has a majority. Start with `discovery.rs`.

pub mod discovery;
pub mod reports;
pub mod sightings;
