//! Which datanodes hold a block. The method is intersected shifted declustering (ISD): a formula
//! turns a block's id into its datanodes, and its inverse turns a datanode into its blocks. So no
//! server stores a block map.
//!
//! Nothing here does I/O or reads a clock, and stored data depends on every constant of the formula.
//! Start with `formula.rs`, and then `map/`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod balancer;
mod copies;
mod formula;
mod inverse;
pub mod ledger;
pub mod load;
mod map;
mod planner;
mod pool;
mod shares;
mod simulation;
mod subclusters;
mod table;
#[cfg(test)]
mod tests;

pub use self::{
    copies::Copies,
    inverse::Share,
    map::{Datanode, DatanodeMap, Holders, MapChange, Placement, Role, Shape},
    planner::plan,
    simulation::{Recovery, Simulation},
    table::{Plan, Row},
};
