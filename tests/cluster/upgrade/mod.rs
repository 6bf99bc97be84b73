//! Feature levels, and upgrades of a running cluster.

mod levels;
mod rolling;

use std::fs;

use crate::harness::{Cluster, Node, Role};

const FINISH: [&str; 3] = ["admin", "upgrade", "finish"];

/// The servers that have a folder.
fn members(cluster: &Cluster) -> Vec<Node> {
    let mut nodes = cluster.nodes();
    nodes.retain(|node| node.role() != Role::Gateway);
    nodes
}

fn folder_format(node: &Node) -> u8 {
    let identity = fs::read_to_string(node.dir().join("identity")).unwrap();
    let format = identity.lines().find_map(|it| it.strip_prefix("format "));
    format.unwrap().parse().unwrap()
}
