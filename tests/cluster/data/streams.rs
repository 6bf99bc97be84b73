//! Readers and writers on a healthy cluster.

use std::io::SeekFrom;

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reckonfs_client::CreateOptions;
use reckonfs_common::blockio::packet::crc32c;
use tokio::io::{AsyncReadExt, AsyncSeekExt};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn files_of_every_shape_read_back_however_they_are_written_and_read() {
    let cluster = Cluster::builder()
        .dev()
        .setting("--block-size", "2MiB")
        .start()
        .await;
    let client = cluster.client().await;
    sizes_at_every_edge(&client).await;
    flushes_show_exactly_what_was_flushed(&client).await;
    seeks_and_positioned_reads(&client).await;
    a_reader_keeps_its_view_and_an_aborted_writer_its_flushes(&client).await;
}

async fn sizes_at_every_edge(client: &Client) {
    let edges = [4096, 64 << 10, MIB, 2 * MIB, 4 * MIB];
    for size in edges
        .into_iter()
        .flat_map(|edge| [edge - 1, edge, edge + 1])
        .chain([0, 1])
    {
        let (path, bytes) = (format!("/size-{size}"), random_bytes(size as u64, size));
        let mut writer = client.create(&path).await.unwrap();
        writer.write_all(&bytes).await.unwrap();
        writer.shutdown().await.unwrap();
        assert!(writer.write_all(b"late").await.is_err());
        assert_content(client, &path, &bytes).await;
        assert_eq!(blocks(client, &path).await.len(), size.div_ceil(2 * MIB));
        let reader = client.open(&path).await.unwrap();
        assert_eq!(reader.crc32c().await.unwrap(), crc32c(&bytes), "{path}");
    }
}

async fn flushes_show_exactly_what_was_flushed(client: &Client) {
    let (bytes, mut random) = (random_bytes(1, 5 * MIB), SmallRng::seed_from_u64(1));
    let mut writer = client.create("/log").await.unwrap();
    let mut written = 0;
    for end in [
        1,
        10,
        4096,
        5000,
        MIB - 1,
        MIB,
        2 * MIB,
        2 * MIB + 7,
        5 * MIB,
    ] {
        while written < end {
            let piece = bytes.slice(written..end.min(written + random.random_range(1..400_000)));
            written += piece.len();
            match random.random_bool(0.5) {
                true => writer.write_all(&piece).await.unwrap(),
                false => writer.write_bytes(piece).await.unwrap(),
            }
        }
        writer.flush().await.unwrap();
        assert_content(client, "/log", &bytes[..end]).await;
    }
    writer.close().await.unwrap();
    assert_content(client, "/log", &bytes).await;
}

async fn seeks_and_positioned_reads(client: &Client) {
    let (bytes, mut random) = (random_bytes(2, 4 * MIB), SmallRng::seed_from_u64(2));
    // Blocks that end amid chunks, and one that holds more than the file shows.
    let options = CreateOptions::new().block_size(MIB as u64 + 512);
    client
        .write_with("/seek", bytes.slice(..3 * MIB), &options)
        .await
        .unwrap();
    client.truncate("/seek", 2_500_001).await.unwrap();
    let mut writer = client.append("/seek").await.unwrap();
    writer.write_bytes(bytes.slice(2_500_001..)).await.unwrap();
    writer.close().await.unwrap();

    let mut reader = client.open("/seek").await.unwrap();
    assert_eq!(reader.crc32c().await.unwrap(), crc32c(&bytes));
    let mut position = 0;
    for round in 0..80 {
        let jump = [100, 200_000, 4 * MIB as i64][round % 3];
        let target = (position + random.random_range(-jump..jump)).clamp(0, bytes.len() as i64 + 5);
        assert_eq!(
            reader
                .seek(SeekFrom::Current(target - position))
                .await
                .unwrap(),
            target as u64
        );
        let wanted = random.random_range(0..[10, 10_000, 1_500_000][round / 3 % 3]);
        let start = bytes.len().min(target as usize);
        let expected = &bytes[start..bytes.len().min(start + wanted)];
        reader.limit_read_ahead(random.random_range(0..2 * bytes.len() as u64));
        let mut found = Vec::new();
        (&mut reader)
            .take(wanted as u64)
            .read_to_end(&mut found)
            .await
            .unwrap();
        assert!(found == expected, "{wanted} bytes at {target}");
        assert!(reader.read_at(target as u64, wanted).await.unwrap() == expected);
        position = target + found.len() as i64;
    }
    assert!(reader.seek(SeekFrom::End(-5 * MIB as i64)).await.is_err());
    reader.seek(SeekFrom::End(-3)).await.unwrap();
    assert_eq!(
        reader.next_chunk().await.unwrap(),
        Some(bytes.slice(bytes.len() - 3..))
    );
    assert_eq!(reader.next_chunk().await.unwrap(), None);
    assert_eq!(
        reader.read_at(u64::MAX, usize::MAX).await.unwrap(),
        Bytes::new()
    );
}

async fn a_reader_keeps_its_view_and_an_aborted_writer_its_flushes(client: &Client) {
    let mut writer = client.create("/aborted").await.unwrap();
    writer.write_all(b"first").await.unwrap();
    writer.flush().await.unwrap();
    let early = client.open("/aborted").await.unwrap();
    writer.write_all(b" second").await.unwrap();
    writer.flush().await.unwrap();
    writer.write_all(b" never flushed").await.unwrap();
    writer.abort().await.unwrap();
    assert_eq!(early.read_at(0, 100).await.unwrap(), "first");
    assert_content(client, "/aborted", b"first second").await;
    client
        .append("/aborted")
        .await
        .unwrap()
        .close()
        .await
        .unwrap();
}
