//! The control group, which owns the cluster map, the datanode map and the settings.
//!
//! It is on the path of no file operation. Its primary plans and commits only the result, so
//! replicas of different versions agree. Start with `metaservers.rs`.

pub mod datanodes;
mod group;
mod last_copies;
mod late_orders;
mod machine;
mod metaservers;
mod probe;
mod rebalancer;
mod shortage;
mod superuser;
mod trash;
pub mod upgrade;
mod uploads;

pub use self::{
    group::ControlGroup, late_orders::refuse_late_order, machine::ControlMachine,
    metaservers::MetaserverTracker, probe::Prober, rebalancer::Rebalancer, shortage::ShortageWatch,
    trash::TrashEmptier, uploads::UploadSweeper,
};
