//! Steers reads and writes around datanodes that are slow, busy or far away.
//!
//! It only ranks the datanodes that placement has named, so it changes speed and never safety. Start
//! with `ranking.rs`.

pub mod estimate;
pub mod experience;
pub mod ranking;
