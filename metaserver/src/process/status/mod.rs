//! The cluster's status. Each metaserver reports on itself, and any one of them can join the reports.
//!
//! It needs no majority, so it works when it is needed most. Start with `assess.rs`.

pub mod assess;
pub mod clocks;
pub mod local;
