//! Lets a listing that began before a split go on, as if the directory still had one stripe.

use futures::future::try_join_all;
use reckonfs_common::{
    level::Since,
    protocol::{
        namespace::{EntryKind, Page, RecordKey},
        quota::Space,
        refusal::Routed,
        routing::Target,
    },
};

use crate::{
    namespace::record::Ancestor,
    serving::{
        Namespace,
        calls::read::Scan,
        cross_bucket::peer::{PeerReply, PeerRequest, misfit},
    },
};

impl Namespace {
    pub async fn scan_all_stripes(&self, directory: &Ancestor, scan: &Scan) -> Routed<Page> {
        let layout = directory.directory_info.layout;
        let limit = scan.limit.div_ceil(layout.stripes.into()).max(1) as u16;
        let pages = layout.vnodes().map(|vnode| async move {
            let after = RecordKey {
                vnode,
                parent: directory.id,
                name: scan.after.clone(),
            };
            let request = PeerRequest::Scan(Since, after, limit);
            match self.ask_peer(Target::VNode(vnode), request).await? {
                PeerReply::Scanned(_, page) => Ok(page),
                _ => Err(misfit()),
            }
        });
        let pages = try_join_all(Vec::from_iter(pages)).await?;
        // Beyond this name, some stripe may have more.
        let mut resume = pages.iter().filter_map(|page| page.resume.clone()).min();
        let mut entries = Vec::from_iter(pages.into_iter().flat_map(|page| page.entries));
        entries.retain(|(name, _)| resume.as_ref().is_none_or(|last| name <= last));
        entries.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        if entries.len() > scan.limit.max(1) {
            entries.truncate(scan.limit.max(1));
            resume = entries.last().map(|(name, _)| name.clone());
        }
        let (mut files, mut bytes, mut space) = (0, 0, Space::default());
        entries.retain(|(_, status)| match status.shape {
            EntryKind::File { length, .. } if scan.sum_files => {
                (files, bytes) = (files + 1, bytes + length);
                space += status.replication.space(length);
                false
            }
            _ => true,
        });
        Ok(Page {
            directory: directory.id,
            entries,
            files,
            bytes,
            space,
            resume,
        })
    }
}
