//! Only the right people get in, and no input brings a server down.

mod clocks;
mod commands;
mod hostile;
mod overload;
mod raw;
mod refusals;

use crate::harness::{Cluster, ClusterBuilder};

/// The smallest secure cluster that has each kind of server as a process of its own.
fn one_of_each() -> ClusterBuilder {
    let builder = Cluster::builder().metaservers(1).datanodes(1).gateway();
    builder.secure().setting("--replicas", "1")
}
