//! The control group, which owns the ring, the datanode map and the settings.

pub mod datanodes;
mod group;
mod last_copies;
mod late_orders;
mod machine;
mod overseer;
pub mod plan;
mod probe;
mod rebalancer;
pub mod upgrade;

pub use group::ControlGroup;
pub use late_orders::refuse_late_order;
pub use machine::ControlMachine;
pub use overseer::Overseer;
pub use probe::Prober;
pub use rebalancer::Rebalancer;
