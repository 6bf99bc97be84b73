//! The control group's part in placement: it hears the datanodes, and plans and keeps their map.
//!
//! It never learns where any one block is. Start with `tracker.rs`.

mod liveness;
mod orders;
mod service;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod tracker;

pub use self::{
    state::{Command, State},
    tracker::{ControlHandle, DatanodeTracker},
};
