//! The checksum of a whole file.

use std::{fs, os::unix::fs::FileExt, path::PathBuf};

use reckonfs_common::blockio::packet::crc32c;

use super::*;

/// The one file in the datanode's folder that is named after `block`.
fn replica(datanode: &Node, block: u64) -> PathBuf {
    let (name, mut paths) = (format!("{block:016x}"), vec![datanode.dir()]);
    loop {
        let path = paths.pop().expect("no such replica");
        match fs::read_dir(&path) {
            Ok(entries) => paths.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) if path.to_str().unwrap().contains(&name) => return path,
            Err(_) => {}
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_is_joined_from_stored_sums_on_which_two_replicas_agree() {
    const READ: &str = "datanode-before-checksum";
    let cluster = with_datanodes(3).setting("--block-size", "3MiB");
    let cluster = cluster.prepare().await;
    let client = connect(&cluster).await;
    let bytes = random_bytes(1, 5 * MIB);
    client.write("/file", bytes.clone()).await.unwrap();
    until_repaired(&cluster).await;
    let checksum = async || client.open("/file").await.unwrap().crc32c().await.unwrap();
    cluster.arm(READ);
    assert_eq!(checksum().await, crc32c(&bytes));
    assert!(!cluster.nodes().iter().any(|node| node.has_reached(READ)));
    cluster.release(READ);

    // The first page of sums follows two pages of slots. Each copy rots in its own way.
    let block = blocks(&client, "/file").await[0].id;
    for (datanode, rot) in cluster.datanodes().iter().zip([b"rot", b"rut"]) {
        let file = fs::File::options()
            .write(true)
            .open(replica(datanode, block));
        file.unwrap().write_all_at(rot, 8192).unwrap();
        assert_eq!(checksum().await, crc32c(&bytes));
    }

    // A replica may be longer than its file says.
    client.truncate("/file", 2 * MIB as u64 + 5).await.unwrap();
    assert_eq!(checksum().await, crc32c(&bytes[..2 * MIB + 5]));
}
