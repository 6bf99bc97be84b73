//! The control group's part in placement: it hears heartbeats, and plans and keeps the datanode map.
//!
//! The primary decides and plans. What enters the log is the result, so applying it is cheap and
//! does not depend on the planner of any one release.

mod clones;
mod last_copies;
mod orders;
mod problems;
mod roll;
mod service;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod tracker;

pub use state::{Command, State};
pub use tracker::{Seat, Tracker};
