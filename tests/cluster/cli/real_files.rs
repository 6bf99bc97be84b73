//! A tree and a large file come back whole after a crash of everything and the loss of two servers.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use reckonfs_common::units::format_size;

use super::text;
use crate::harness::{Cluster, fingerprint, random_bytes, write_tree};

const MEMORY_LIMIT: u64 = 600 << 20;

#[tokio::test(flavor = "multi_thread")]
async fn a_small_tree_survives() {
    let cluster = Cluster::builder()
        .setting("--block-size", "2MiB")
        .start()
        .await;
    let tree = cluster.scratch("tree");
    write_tree(&tree, 100);
    store_break_and_fetch(&cluster, &tree, 9).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs 25 GiB of disk, the rust-docs component and a release build"]
async fn the_toolchains_documentation_and_four_gibibytes_survive() {
    let sysroot = Command::new("rustc").args(["--print", "sysroot"]).output();
    let sysroot = PathBuf::from(String::from_utf8(sysroot.unwrap().stdout).unwrap().trim());
    store_break_and_fetch(&Cluster::start().await, &sysroot.join("share/doc"), 4096).await;
}

async fn store_break_and_fetch(cluster: &Cluster, tree: &Path, mebibytes: u64) {
    // A shorter file too, to show whether the client's memory follows the length.
    let files = [mebibytes / 8, mebibytes].map(|length| {
        let path = cluster.scratch(&format!("{length}-mebibytes"));
        write_large_file(&path, length);
        path
    });
    let sources = [tree, &files[0], &files[1]];
    let remote = |source: &Path| format!("/{}", source.file_name().unwrap().display());
    for source in sources {
        copy(cluster, "put", text(source), &remote(source)).await;
    }
    check_server_memory(cluster);

    cluster.kill_all();
    cluster.start_all().await;
    cluster.metaserver(0).wipe();
    cluster.datanode(1).wipe();

    for source in sources {
        let fetched = cluster.scratch("fetched");
        copy(cluster, "get", &remote(source), text(&fetched)).await;
        let (expected, found) = (fingerprint(source), fingerprint(&fetched));
        assert_eq!(expected.iter().zip(&found).find(|(a, b)| a != b), None);
        assert_eq!(expected.len(), found.len());
        println!("{} files match", found.values().flatten().count());
        fs::remove_file(&fetched)
            .or_else(|_| fs::remove_dir_all(&fetched))
            .unwrap();
    }
    check_server_memory(cluster);
}

/// Each mebibyte differs from the others, so that one out of place is noticed.
fn write_large_file(path: &Path, mebibytes: u64) {
    let mut chunk = random_bytes(mebibytes, 1 << 20).to_vec();
    let mut file = File::create(path).unwrap();
    for index in 0..mebibytes {
        for page in chunk.chunks_mut(4096) {
            page[..8].copy_from_slice(&index.to_le_bytes());
        }
        file.write_all(&chunk).unwrap();
    }
}

async fn copy(cluster: &Cluster, command: &str, from: &str, to: &str) {
    let started = Instant::now();
    let copy = cluster.run([command, "-r", from, to]);
    let outcome = copy.timeout(Duration::from_secs(1800)).await;
    outcome.ok();
    let (took, peak) = (started.elapsed(), outcome.peak_memory);
    println!("{command} {from}: {took:.1?}, peak {}", format_size(peak));
    assert!(peak < MEMORY_LIMIT);
}

fn check_server_memory(cluster: &Cluster) {
    for node in cluster.nodes().iter().filter(|node| node.is_running()) {
        let peak = node.process().peak_memory().unwrap();
        println!("{}: peak {}", node.name(), format_size(peak));
        assert!(peak < MEMORY_LIMIT);
    }
}
