//! Copies some of a file's bytes into one new block, and swaps that in.

use bytes::BytesMut;
use futures::{FutureExt, StreamExt, TryStreamExt, future, stream};
use reckonfs_common::{
    ErrorKind, Result,
    blockio::{
        Upload,
        messages::{Commit, Span},
    },
    host::failpoint,
    ids::{BlockId, InodeId},
    level::Since,
    net::security::Access,
    protocol::{
        namespace::{BlockEnd, RecordKey},
        refusal::{Refusal, Routed},
    },
};

use crate::{
    namespace::{
        busy,
        command::{Command, Stretch, Swap},
    },
    serving::{Namespace, bucket::TermState, busy_stopping, primary::Primary},
};

const READS_AT_ONCE: usize = 8;

/// Keeps a draft from being discarded.
struct Drafting<'a>(&'a TermState, BlockId);

impl Drop for Drafting<'_> {
    fn drop(&mut self) {
        self.0.drafting.lock().remove(&self.1);
    }
}

impl Primary {
    /// Moves the bytes of an inline file to a block, for a caller that knows only blocks.
    pub async fn spill(&self, key: &RecordKey) -> Routed<()> {
        let _turn = (self.namespace.spills.acquire().await).map_err(|_| busy_stopping())?;
        let record = self.bucket.record(key).await?;
        match record.and_then(|it| Some((it.id, it.file()?.inline.clone()?))) {
            Some((file, inline)) => {
                self.rewrite(key, file, Stretch::Inline(inline), false)
                    .await
            }
            None => Ok(()),
        }
    }

    /// To drop it halfway leaves only a draft. No refusal speaks of the caller's own change.
    pub async fn rewrite(
        &self,
        key: &RecordKey,
        file: InodeId,
        old: Stretch,
        await_voters: bool,
    ) -> Routed<()> {
        let require_voters = || async {
            match !await_voters || self.bucket.group.reaches_every_voter().await? {
                true => Ok(()),
                false => Err(busy("a member of the bucket is behind")),
            }
        };
        let rewritten = async {
            let (namespace, bucket) = (&self.namespace, &self.bucket);
            namespace
                .require_whole_history(bucket, &self.term_state)
                .await?;
            require_voters().await?;
            let block = self.choose_block(namespace.blocks.preference())?;
            self.term_state.drafting.lock().insert(block);
            let _drafting = Drafting(&self.term_state, block);
            bucket.commit(&Command::Draft(Since, block)).await?;
            let new = namespace.copy(&old, block).await?;
            failpoint::hit("rewrite-before-swap").await;
            require_voters().await?;
            for block in old.blocks() {
                // The simulator follows this event.
                tracing::trace!(target: "replicas", merged = block.id.0);
            }
            let key = key.clone();
            bucket
                .commit(&Command::Swap(
                    Since,
                    Swap {
                        key,
                        file,
                        old,
                        new,
                    },
                ))
                .await
        };
        rewritten
            .boxed()
            .await
            .map(drop)
            .map_err(|refusal| match refusal {
                Refusal::Interrupted => Refusal::NotPrimary { primary: None },
                Refusal::Failed(error) if error.kind() == ErrorKind::Unavailable => {
                    busy(error.to_string())
                }
                refusal => refusal,
            })
    }

    /// Those of earlier primaries, and of rewrites that failed.
    pub async fn discard_drafts(&self) -> Routed<()> {
        let mut drafts = self
            .bucket
            .group
            .read(|it, _| Vec::from_iter(it.drafts.keys().copied()));
        drafts.retain(|block| !self.term_state.drafting.lock().contains(block));
        if !drafts.is_empty() {
            self.namespace
                .require_whole_history(&self.bucket, &self.term_state)
                .await?;
            self.bucket.commit(&Command::Discard(Since, drafts)).await?;
        }
        Ok(())
    }
}

impl Namespace {
    async fn copy(&self, old: &Stretch, to: BlockId) -> Result<BlockEnd> {
        let read = |(block, span): (BlockEnd, Span)| async move {
            let capability = self.security.grant(block.id, Access::Read);
            self.blocks
                .read(block.id, block.tag, &capability, span)
                .await
        };
        let mut pieces = match old {
            Stretch::Inline(inline) => stream::once(future::ready(inline.verified())).boxed(),
            Stretch::Blocks(blocks) => {
                let mut spans = Vec::new();
                for &block in blocks {
                    spans.extend(Span::cover(0..block.length).map(|span| (block, span)));
                }
                stream::iter(spans)
                    .map(read)
                    .buffered(READS_AT_ONCE)
                    .boxed()
            }
        };
        let mut upload = Upload::new(&self.blocks, to, self.security.grant(to, Access::Write));
        let mut unsent = BytesMut::new();
        while let Some(piece) = pieces.try_next().await? {
            unsent.extend_from_slice(&piece);
            while unsent.len() > upload.room() {
                let packet = unsent.split_to(upload.room()).freeze();
                upload.write(packet, Commit::Later).await?;
            }
        }
        upload.write(unsent.freeze(), Commit::Seal).await?;
        Ok(upload.durable_end())
    }
}
