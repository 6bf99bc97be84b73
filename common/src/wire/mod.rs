//! The calls that cross process boundaries.
//!
//! The encoding is positional: never reorder anything, and give each addition its
//! [level](crate::level).

pub mod audit;

pub mod cluster;

pub mod control;

pub mod datanode;

pub mod history;

pub mod ledger;

pub mod membership;

pub mod namespace;

pub mod report;

pub mod routing;
