//! The control group, which owns the ring, the datanode map and the settings.

pub mod datanodes;
mod group;
mod machine;
mod overseer;
pub mod plan;
mod rebalancer;
pub mod upgrade;

pub use group::ControlGroup;
pub use machine::ControlMachine;
pub use overseer::Overseer;
pub use rebalancer::Rebalancer;
