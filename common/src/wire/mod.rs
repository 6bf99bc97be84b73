//! The calls that cross process boundaries.
//!
//! The encoding is positional: add methods and enum variants at the end, and never reorder them.

pub mod ledger;

pub mod routing;
