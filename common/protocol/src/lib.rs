//! The calls between processes, one file for each service, and the [`routing`] that delivers them.
//!
//! The encoding is positional, so nothing is ever reordered, and each addition names its feature
//! level. Start with `namespace.rs`, which is what a client says to a metaserver.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

pub mod acl;
pub mod audit;
pub mod backup;
pub mod cluster;
pub mod control;
pub mod datanode_control;
pub mod health;
pub mod history;
pub mod inline;
pub mod label;
pub mod ledger;
pub mod limits;
pub mod namespace;
pub mod problem;
pub mod quota;
pub mod recovery;
pub mod refusal;
pub mod report;
pub mod routing;
#[cfg(test)]
mod tests;
pub mod upload;
pub mod view;
