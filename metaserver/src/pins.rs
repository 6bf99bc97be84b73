//! The released bytes of what metaservers store and say to each other.

use reckonfs_common::ring::{cluster_map::ClusterMap, plan::Membership};
use reckonfs_kit::pins;
use reckonfs_replication::Machine;

use crate::control::{ControlMachine, datanodes};

#[test]
fn the_control_group_and_the_map_file_are_pinned() {
    pins::hold::<<ControlMachine as Machine>::Command>("control-command");
    pins::hold::<(Membership, datanodes::State)>("control-values");
    pins::hold::<ClusterMap>("map-file");
}
