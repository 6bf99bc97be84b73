//! Files with known contents, and clients that keep using the cluster while it changes.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use reckonfs_client::Client;
use tokio::{io::AsyncWriteExt, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use crate::harness::random_bytes;

/// Too large for a pack, so that it gets a file of its own.
pub const LARGE: usize = (1 << 20) + 5000;
/// Leaves the machine to the servers.
const TRAFFIC_PAUSE: Duration = Duration::from_millis(30);

#[derive(Clone, Default)]
pub struct Files(pub Vec<(String, Bytes)>);

impl Files {
    /// Writes `count` files of one block each. The first is large.
    pub async fn write(client: &Client, count: u64) -> Self {
        let file = |number: u64| {
            let length = if number == 0 {
                LARGE
            } else {
                1000 + number as usize
            };
            (format!("/file-{number}"), random_bytes(number, length))
        };
        let files = Self((0..count).map(file).collect());
        let write =
            async |(path, content): (String, Bytes)| client.write(path, content).await.unwrap();
        stream::iter(files.0.clone())
            .for_each_concurrent(16, write)
            .await;
        files
    }

    pub async fn check(&self, client: &Client) {
        let check = async |(path, content): (String, Bytes)| {
            assert!(
                client.read(&path).await.unwrap() == content,
                "{path} has changed"
            );
        };
        stream::iter(self.0.clone())
            .for_each_concurrent(16, check)
            .await;
    }
}

/// Writes new files, flushes one that stays open, and reads what was written. No call may fail.
pub struct Traffic {
    stop: CancellationToken,
    task: JoinHandle<Files>,
}

impl Traffic {
    pub fn start(client: &Client, mut files: Files) -> Self {
        let (client, stop) = (client.clone(), CancellationToken::new());
        let stopped = stop.clone();
        let task = tokio::spawn(async move {
            let (mut log, mut logged) = (client.create("/log").await.unwrap(), Vec::new());
            for step in 0usize.. {
                let (path, content) = (
                    format!("/traffic-{step}"),
                    random_bytes(1 << 32 | step as u64, 700),
                );
                client.write(&path, content.clone()).await.unwrap();
                log.write_all(&content).await.unwrap();
                log.flush().await.unwrap();
                logged.extend_from_slice(&content);
                files.0.push((path, content));
                let (path, content) = &files.0[step * 7 % files.0.len()];
                assert!(
                    client.read(path).await.unwrap() == content,
                    "{path} has changed"
                );
                assert!(
                    client.read("/log").await.unwrap() == logged,
                    "flushed bytes are gone"
                );
                if stopped
                    .run_until_cancelled(tokio::time::sleep(TRAFFIC_PAUSE))
                    .await
                    .is_none()
                {
                    break;
                }
            }
            log.close().await.unwrap();
            files.0.push(("/log".to_owned(), logged.into()));
            files
        });
        Self { stop, task }
    }

    /// Returns all the files that it knows.
    pub async fn finish(self) -> Files {
        self.stop.cancel();
        self.task.await.unwrap()
    }
}
