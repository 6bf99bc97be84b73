//! Intersected shifted declustering: a block's id names its datanodes, and a datanode's groups
//! name its blocks. Nothing here does I/O or reads a clock; `docs/placement.md` gives the method.

mod balancer;
mod formula;
mod inverse;
mod map;
mod planner;
mod pool;
mod shares;
mod simulation;
mod subclusters;
mod table;
#[cfg(test)]
mod tests;

pub use inverse::Share;
pub use map::{Datanode, DatanodeMap, Holders, Placement, Role, Shape};
pub use planner::plan;
pub use simulation::{Recovery, Simulation};
pub use table::{Plan, Row};
