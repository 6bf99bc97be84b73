//! The calls that cross process boundaries.
//!
//! The encoding is positional: add methods and enum variants at the end, and never reorder them.

pub mod audit;

pub mod cluster;

pub mod control;

pub mod datanode;

pub mod ledger;

pub mod membership;

pub mod namespace;

pub mod report;

pub mod routing;
