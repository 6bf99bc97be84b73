//! Disks that rot, fail or fill.

mod datanode;
mod metaserver;
mod sweep;

use std::{
    collections::BTreeMap,
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use futures::{TryStreamExt, future::join_all};
use reckonfs_client::Client;
use walkdir::WalkDir;

use crate::harness::{Cluster, random_bytes, wait_until};

fn flip(path: &Path, offset: u64, bit: u8) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1 << bit], offset).unwrap();
}

/// The files below a folder that have any bytes, in order.
fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = WalkDir::new(folder)
        .sort_by_file_name()
        .into_iter()
        .flatten();
    let has_bytes = |path: &PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
    entries.map(|it| it.into_path()).filter(has_bytes).collect()
}

/// What `reckon status` complains of, as one text.
async fn problems(cluster: &Cluster) -> String {
    let status = cluster.run(["status"]).await;
    status.text() + &status.stderr
}

async fn until_status_says(cluster: &Cluster, words: &str) {
    let what = format!("status says {words:?}");
    wait_until(&what, async || problems(cluster).await.contains(words)).await;
}

/// The files that a test has written to the root, by name.
#[derive(Default)]
struct Written(BTreeMap<String, Bytes>);

impl Written {
    async fn add(&mut self, client: &Client, sizes: impl IntoIterator<Item = usize>) {
        let numbers = self.0.len() as u64..;
        let files = numbers.zip(sizes).map(async |(number, size)| {
            let (name, bytes) = (format!("{number:05}"), random_bytes(number, size));
            client
                .write(format!("/{name}"), bytes.clone())
                .await
                .unwrap();
            (name, bytes)
        });
        self.0.extend(join_all(files).await);
    }

    /// Asserts that these files, and no others, are listed and read back.
    async fn check(&self, client: &Client) {
        let entries = client
            .list("/")
            .map_ok(|it| (it.name().to_owned(), it.length()));
        let listed: Vec<_> = entries.try_collect().await.unwrap();
        let expected = self
            .0
            .iter()
            .map(|(name, it)| (name.clone(), it.len() as u64));
        assert_eq!(listed, Vec::from_iter(expected));
        let reads = self.0.iter().filter(|(_, bytes)| !bytes.is_empty());
        join_all(reads.map(async |(name, bytes)| {
            let read = client.read(format!("/{name}")).await.unwrap();
            assert!(read == bytes, "/{name} has other bytes");
        }))
        .await;
    }
}
