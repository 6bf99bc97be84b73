//! Servers whose wall clocks a test can move.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use reckonfs_common::host::atomic_file::write_atomic;

use super::{Cluster, ClusterBuilder, Node};

pub fn build_library(cluster: &Cluster) -> PathBuf {
    let (source, library) = (cluster.scratch("shift.c"), cluster.scratch("shift.so"));
    fs::write(&source, include_str!("shift_clock.c")).unwrap();
    let mut compile = Command::new("cc");
    compile
        .args(["-shared", "-fPIC", "-o"])
        .args([&library, &source]);
    assert!(compile.status().unwrap().success());
    library
}

pub fn shift(clock: &Path, seconds: i64) {
    write_atomic(clock, seconds.to_string()).unwrap();
}

/// The file that says by how much the server's wall clock is off.
pub fn clock_of(cluster: &Cluster, node: &Node) -> PathBuf {
    cluster.scratch(node.name())
}

pub async fn start_shiftable(plan: ClusterBuilder) -> Cluster {
    let cluster = plan.prepare().await;
    let library = build_library(&cluster);
    for node in cluster.nodes() {
        node.env("LD_PRELOAD", library.to_str().unwrap());
        node.env(
            "SHIFT_CLOCK_FILE",
            clock_of(&cluster, &node).to_str().unwrap(),
        );
    }
    cluster.start_all().await;
    cluster
}
