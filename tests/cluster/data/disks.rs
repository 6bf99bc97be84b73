//! Full disks and bad indexes. Each block has one replica, so that no repair can hide a loss.

use std::{fs, path::PathBuf, process::Command};

use super::*;

fn lone_datanode() -> ClusterBuilder {
    let builder = with_datanodes(1)
        .setting("--replicas", "1")
        .setting("--group-size", "1");
    builder.flag(Role::Datanode, "--audit-interval", "200ms")
}

/// Small and large files by turns.
fn file(number: usize) -> (String, Bytes) {
    let size = if number % 10 == 9 {
        MIB + 200_000
    } else {
        20_000 + number
    };
    (format!("/file-{number}"), random_bytes(number as u64, size))
}

async fn assert_files(client: &Client, numbers: impl IntoIterator<Item = usize>) {
    for (path, bytes) in numbers.into_iter().map(file) {
        assert_content(client, &path, &bytes).await;
    }
}

/// Writes files until one is refused, and tells how many were not.
async fn fill(client: &Client) -> usize {
    for number in 0..10_000 {
        let (path, bytes) = file(number);
        if let Err(error) = client.write(&path, bytes).await {
            assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
            assert!(error.to_string().contains("disk is full"), "{error}");
            assert!(client.read(&path).await.unwrap_or_default().is_empty());
            return number;
        }
    }
    panic!("the disk never filled up");
}

async fn make_room_and_write_again(client: &Client, stored: usize) {
    for (path, _) in (0..stored).filter(|number| number % 3 > 0).map(file) {
        client.remove(path).await.unwrap();
    }
    let (bytes, mut tries) = (random_bytes(7, 2 * MIB), 0);
    let path = wait_for("a write succeeds", async || {
        tries += 1;
        let path = format!("/after-{tries}");
        client.write(&path, bytes.clone()).await.ok().map(|()| path)
    })
    .await;
    assert_content(client, &path, &bytes).await;
    assert_files(client, (0..stored).step_by(3)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_datanode_refuses_clearly_and_takes_writes_again_after_deletes() {
    let cluster = lone_datanode()
        .flag(Role::Datanode, "--capacity", "8MiB")
        .prepare()
        .await;
    let client = connect(&cluster).await;
    let mut log = client.create("/log").await.unwrap();
    log.write_all(b"flushed").await.unwrap();
    log.flush().await.unwrap();
    let stored = fill(&client).await;
    let overflowing = async {
        log.write_bytes(random_bytes(1, 3 * MIB)).await?;
        log.close().await
    };
    assert_eq!(
        overflowing.await.unwrap_err().kind(),
        ErrorKind::StorageFull
    );
    assert_content(&client, "/log", b"flushed").await;
    assert_files(&client, 0..stored).await;
    make_room_and_write_again(&client, stored).await;
}

struct Mount(PathBuf);

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "mounts a tmpfs, and so needs root"]
async fn a_disk_with_no_byte_left_still_restarts_reads_and_deletes() {
    let cluster = lone_datanode().prepare().await;
    let (node, mount) = (cluster.datanode(0), Mount(cluster.datanode(0).dir()));
    fs::create_dir_all(&mount.0).unwrap();
    let mut command = Command::new("mount");
    assert!(
        command
            .args(["-t", "tmpfs", "-o", "size=48m,mode=700", "tmpfs"])
            .arg(&mount.0)
            .status()
            .unwrap()
            .success()
    );
    let client = connect(&cluster).await;
    let stored = fill(&client).await;
    // Another program takes the reserve too.
    assert!(fs::write(mount.0.join("hog"), vec![1; 48 * MIB]).is_err());
    node.restart().await;
    assert_files(&client, 0..stored).await;
    make_room_and_write_again(&client, stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_stale_or_damaged_index_is_rebuilt_from_the_block_files() {
    let cluster = lone_datanode().prepare().await;
    let (client, node) = (connect(&cluster).await, cluster.datanode(0));
    let (index, saved) = (node.dir().join("index"), cluster.scratch("old-index"));
    let mishaps: [&dyn Fn(); 5] = [
        &|| fs::rename(&index, &saved).unwrap(),
        &|| {
            fs::remove_dir_all(&index)
                .and_then(|()| fs::rename(&saved, &index))
                .unwrap()
        },
        &|| fs::write(index.join("db"), random_bytes(1, 600_000)).unwrap(),
        &|| fs::write(index.join("db"), []).unwrap(),
        &|| fs::write(index.join("conf"), "nonsense").unwrap(),
    ];
    for (round, mishap) in mishaps.into_iter().enumerate() {
        for (path, bytes) in (round * 10..round * 10 + 10).map(file) {
            client.write(path, bytes).await.unwrap();
        }
        assert!(node.terminate().await.success());
        mishap();
        node.start().await;
        assert_files(&client, 0..round * 10 + 10).await;
        cluster.healthy().await;
    }
    assert!(node.log().contains("rebuilt the index"));
}
