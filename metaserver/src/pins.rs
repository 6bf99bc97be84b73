//! The released bytes of what metaservers store and say to each other.

use reckonfs_common::{cluster_map::ClusterMap, pins};
use reckonfs_replication::Machine;

use crate::control::{ControlMachine, datanodes, plan::Membership};

#[test]
fn the_control_group_and_the_map_file_are_pinned() {
    pins::hold::<<ControlMachine as Machine>::Command>("control-command");
    pins::hold::<(Membership, datanodes::State)>("control-values");
    pins::hold::<ClusterMap>("map-file");
}
