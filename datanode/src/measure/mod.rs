//! What a datanode measures of itself: its speed, its load, and its place in the network.
//!
//! The figures only steer traffic, so a wrong one costs time and never data. Start with `measurer.rs`.

pub mod measurer;
pub mod meter;
mod topology;
