//! Fetches the snapshots of a cut from all their servers at once, and joins them into one file.
//!
//! A server drops a snapshot that nobody reads, so none may wait for the others.

use std::{collections::BTreeMap, mem};

use bytes::Bytes;
use futures::future::try_join_all;
use reckonfs_common::{
    Result,
    ids::{BucketId, ClusterId, NodeId},
};

use super::{
    draft::{Draft, off_runtime},
    file::{BackupReader, BackupWriter, Frame},
};

/// Where each group's snapshot is, and its term.
pub type Cut = BTreeMap<BucketId, (NodeId, u64)>;

/// `export` gives a group's run of this index, or `None` after its last.
pub async fn gather<F: Future<Output = Result<Option<Bytes>>>>(
    cluster: ClusterId,
    cut: &Cut,
    draft: &mut Draft,
    export: impl Fn(NodeId, BucketId, u64) -> F,
) -> Result<()> {
    let mut by_server: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (&id, &(node, term)) in cut {
        by_server.entry(node).or_default().push((id, term));
    }
    let (whole, export) = (&*draft, &export);
    let fetches = by_server.into_iter().map(|(node, groups)| async move {
        let (mut part, mut writer) = (whole.part()?, BackupWriter::new(Vec::new())?);
        for (id, term) in groups {
            writer.write(&Frame::Group { id, term })?;
            for index in 0.. {
                match export(node, id, index).await? {
                    Some(run) => writer.write(&Frame::Run(run))?,
                    None => break,
                }
                part.append(mem::take(&mut writer.output)).await?;
            }
            writer.write(&Frame::EndOfGroup)?;
        }
        writer.finish()?;
        part.append(writer.output).await.map(|()| part)
    });
    let parts = try_join_all(fetches).await?;
    let mut writer = BackupWriter::new(Vec::new())?;
    writer.write(&Frame::Cluster(cluster))?;
    for part in parts {
        let mut reader = BackupReader::open(part.path())?;
        loop {
            let frame;
            (frame, reader) = off_runtime(move || Ok((reader.read()?, reader))).await?;
            if frame == Frame::End {
                break;
            }
            writer.write(&frame)?;
            draft.append(mem::take(&mut writer.output)).await?;
        }
        part.discard();
    }
    writer.finish()?;
    draft.append(writer.output).await
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

    use tokio::sync::Barrier;

    use super::*;

    const GROUPS_A_SERVER: u64 = 2;

    #[tokio::test]
    async fn no_server_waits_for_another_however_many_there_are() {
        for servers in [10, 100] {
            let place = |group: u64| (BucketId(group as u16), (NodeId(group % servers), group));
            let cut: Cut = (0..servers * GROUPS_A_SERVER).map(place).collect();
            let (all_asked, steps) = (&Barrier::new(servers as usize), &AtomicU64::new(0));
            let export = |_, id: BucketId, index| async move {
                steps.fetch_add(all_asked.wait().await.is_leader().into(), SeqCst);
                Ok((index == 0).then(|| Bytes::from(id.to_string())))
            };
            let folder = tempfile::tempdir().unwrap();
            let mut draft = Draft::new(folder.path(), u64::MAX).unwrap();
            gather(ClusterId(1), &cut, &mut draft, export)
                .await
                .unwrap();
            assert_eq!(steps.load(SeqCst), 2 * GROUPS_A_SERVER);

            let mut reader = BackupReader::open(draft.path()).unwrap();
            assert_eq!(reader.read(), Ok(Frame::Cluster(ClusterId(1))));
            let mut found = Cut::new();
            while let Frame::Group { id, term } = reader.read().unwrap() {
                assert_eq!(reader.read(), Ok(Frame::Run(id.to_string().into())));
                assert_eq!(reader.read(), Ok(Frame::EndOfGroup));
                found.extend([place(term)]);
            }
            assert_eq!(found, cut);
            assert_eq!(folder.path().read_dir().unwrap().count(), 1);
        }
    }
}
