//! Has the entries of marked directories list the right quota roots.

use futures::future::try_join_all;
use reckonfs_common::{
    host::failpoint,
    level::Since,
    path::FsPath,
    protocol::{namespace::RecordKey, refusal::Routed, routing::Target},
    ring::Layout,
};

use crate::{
    namespace::{
        BucketMachine, Listed,
        command::{Command, TermCommand},
        contended,
    },
    serving::{
        bucket::Scope,
        cross_bucket::peer::{PeerReply, PeerRequest, misfit},
        leases::cache::Pins,
        primary::Primary,
    },
};

const DIRECTORIES_AT_ONCE: usize = 16;
/// The work in one command: a record and each of its blocks count one.
const BATCH_COST: usize = 512;

impl Primary {
    pub async fn recount_marked(&self) {
        let job = (
            "recount",
            DIRECTORIES_AT_ONCE,
            &self.bucket.directory_marked,
        );
        let recount = |key| async move { self.recount_directory(&key).await };
        self.work_off_marks(job, |it| &it.recounts, recount).await;
    }

    async fn recount_directory(&self, key: &RecordKey) -> Routed<()> {
        let record = self.bucket.record(key).await?;
        let Some((layout, record)) = record.and_then(|it| Some((it.directory_info()?.layout, it)))
        else {
            return Ok(());
        };
        // After this, no call adds an entry with the former roots.
        self.revoke(key).await?;
        failpoint::hit("recount-before-entries").await;
        let stripes = layout.vnodes().map(|vnode| async move {
            let mut next = Some(String::new());
            while let Some(name) = next {
                let parent = record.id;
                let after = RecordKey {
                    vnode,
                    parent,
                    name,
                };
                let request = PeerRequest::Recount(Since, key.clone(), layout, after);
                next = match self
                    .namespace
                    .ask_peer(Target::VNode(vnode), request)
                    .await?
                {
                    PeerReply::Searched { resume, .. } => resume,
                    _ => return Err(misfit()),
                };
            }
            Ok(())
        });
        try_join_all(Vec::from_iter(stripes)).await?;
        let end = TermCommand::EndRecount(Since, key.clone(), record.id, record.charge.marks);
        self.bucket
            .commit_in_term(&self.term_state, end)
            .await
            .map(drop)
    }

    /// Recounts some entries beyond `after`, under a pin on their directory as any change has.
    /// Must not be dropped halfway.
    pub async fn recount_entries(
        self,
        directory: RecordKey,
        layout: Layout,
        after: RecordKey,
    ) -> Routed<PeerReply> {
        let (namespace, bucket) = (&self.namespace, &self.bucket);
        namespace
            .require_whole_history(bucket, &self.term_state)
            .await?;
        let mut pins = Pins::new(namespace.ancestors.clone(), self.term_state.began.into());
        let directory = namespace
            .fetch(&mut pins, directory, &FsPath::root(), 0)
            .await?;
        if (directory.id, directory.directory_info.layout) != (after.parent, layout) {
            return Err(contended());
        }
        let read = bucket.read(Scope::Stripe(after.vnode, after.parent), |store| {
            let (mut wrong, mut cost) = (Vec::new(), 0);
            let resume = BucketMachine::children(store, &after, Listed::All, |key, record| {
                cost += 1 + record.file().map_or(0, |file| file.blocks.len());
                wrong.extend((record.charge.roots != directory.roots).then_some(key));
                cost < BATCH_COST
            })?;
            Ok((wrong, resume))
        });
        let (wrong, resume) = pins.unless_revoked(read).await?;
        let (matched, directories) = (!wrong.is_empty(), Vec::new());
        if matched {
            let _admission = bucket.underway.admit(pins).await?;
            let command = TermCommand::Recount(Since, wrong, directory.roots.clone());
            let term = self.term_state.term;
            let outcome = bucket
                .group
                .propose(&Command::InTerm { term, command })
                .await
                .flatten();
            self.outlast_if_interrupted(&outcome).await;
            bucket.directory_marked.notify_one();
            outcome?;
        }
        Ok(PeerReply::Searched {
            matched,
            directories,
            resume,
        })
    }
}
