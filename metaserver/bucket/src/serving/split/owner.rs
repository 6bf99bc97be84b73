//! The part of the bucket that holds the directory's own record: it begins the split, and ends it.

use std::sync::Arc;

use reckonfs_common::{
    host::failpoint,
    identity::Identity,
    ids::InodeId,
    level::Since,
    path::FsPath,
    protocol::{namespace::RecordKey, refusal::Routed, routing::Target},
};

use crate::{
    namespace::{
        access::Caller,
        command::{Command, TermCommand},
        record::Growth,
    },
    serving::{
        cross_bucket::peer::{PeerReply, PeerRequest, misfit},
        leases::cache::Pins,
        metrics,
        primary::Primary,
    },
};

impl Primary {
    /// Pins the directories above, since whoever checks a tree for deletion expects no change in it.
    /// Must not be dropped halfway.
    pub async fn begin_split(self, path: FsPath, id: InodeId) -> Routed<()> {
        let (namespace, bucket) = (&self.namespace, &self.bucket);
        namespace
            .require_whole_history(bucket, &self.term_state)
            .await?;
        let identity = Arc::new(Identity {
            name: String::new(),
            groups: Vec::new(),
        });
        let caller = Caller {
            identity,
            superuser: true,
        };
        let mut pins = Pins::new(namespace.ancestors.clone(), self.term_state.began.into());
        let key = namespace.site(&mut pins, &caller, &path).await?.0.key;
        // It may have been renamed to a place that this request must not be sent after.
        if bucket
            .group
            .read(|machine, _| machine.serves(key.vnode).is_err())
        {
            return Ok(());
        }
        let record = pins.unless_revoked(bucket.record(&key)).await?;
        if record.is_none_or(|it| (it.id, it.growth()) != (id, Some(Growth::Small))) {
            return Ok(());
        }
        let _mark = pins.unless_revoked(self.seize(&key)).await?;
        let _admission = bucket.underway.admit(pins).await?;
        let command = TermCommand::BeginSplit(Since, key, id);
        let term = self.term_state.term;
        let outcome = bucket
            .group
            .propose(&Command::InTerm { term, command })
            .await
            .flatten();
        self.outlast_if_interrupted(&outcome).await;
        bucket.split_begun.notify_one();
        outcome.map(drop)
    }

    pub async fn finish_splits(&self) {
        let job = ("split", usize::MAX, &self.bucket.split_begun);
        let finish = |key| async move { self.finish_split(&key).await };
        self.work_off_marks(job, |it| &it.splitting, finish).await;
    }

    async fn finish_split(&self, key: &RecordKey) -> Routed<()> {
        self.namespace
            .require_whole_history(&self.bucket, &self.term_state)
            .await?;
        let record = self.bucket.record(key).await?;
        let directory = record.and_then(|it| it.ancestor(key));
        let Some(directory) = directory.filter(|it| it.directory_info.growth == Growth::Splitting)
        else {
            return Ok(());
        };
        failpoint::hit("split-after-mark").await;
        let layout = directory.directory_info.layout.split();
        let mut after = directory.child_key("");
        // An entry that was set aside under another name needs a further pass.
        let mut has_moved = false;
        loop {
            let request = PeerRequest::Spread(Since, after.clone(), layout);
            let reply = self.namespace.ask_peer(Target::VNode(after.vnode), request);
            let PeerReply::Searched {
                matched, resume, ..
            } = reply.await?
            else {
                return Err(misfit());
            };
            has_moved |= matched;
            if resume.is_none() && !std::mem::take(&mut has_moved) {
                break;
            }
            after.name = resume.unwrap_or_default();
        }
        failpoint::hit("split-before-end").await;
        let end = TermCommand::EndSplit(Since, key.clone(), directory.id);
        self.bucket.commit_in_term(&self.term_state, end).await?;
        self.term_state.grants.freed.notify_waiters();
        metrics::SPLIT_DIRECTORIES.inc();
        Ok(())
    }
}
