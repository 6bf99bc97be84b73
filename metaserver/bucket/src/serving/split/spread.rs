//! The part of the bucket that holds the first stripe: it sends the entries to their new ones, each
//! as a rename would.

use futures::future::try_join_all;
use reckonfs_common::{
    host::failpoint,
    level::Since,
    protocol::{
        namespace::RecordKey,
        refusal::{Refusal, Routed},
    },
    ring::Layout,
};

use crate::{
    namespace::{
        BucketMachine, Listed,
        command::{Command, Guard, Spread, SpreadEntry},
    },
    serving::{
        bucket::Scope,
        cross_bucket::{peer::PeerReply, two_phase::Transaction},
        primary::Primary,
    },
};

/// The work in one command: a record and each of its blocks count one.
const BATCH_COST: usize = 512;

impl Primary {
    /// Moves some entries beyond `after`, and says whether there were any. Must not be dropped halfway.
    pub async fn spread(self, after: RecordKey, layout: Layout) -> Routed<PeerReply> {
        let (bucket, term) = (&self.bucket, self.term_state.term);
        self.namespace
            .require_whole_history(bucket, &self.term_state)
            .await?;
        let fence = bucket.group.read(|machine, _| machine.header.fence);
        let read = bucket.read(Scope::Stripe(after.vnode, after.parent), |store| {
            let (mut leaving, mut cost) = (Vec::new(), 0);
            let resume = BucketMachine::children(store, &after, Listed::All, |key, record| {
                cost += 1;
                if layout.place(&key.name) != key.vnode {
                    cost += record.file().map_or(0, |file| file.blocks.len());
                    leaving.push((key, record.directory_info().map(|_| record.id)));
                }
                cost < BATCH_COST
            })?;
            Ok((leaving, resume))
        });
        let (leaving, resume) = read.await?;
        let (matched, directories) = (!leaving.is_empty(), Vec::new());
        let reply = PeerReply::Searched {
            matched,
            directories,
            resume,
        };
        if !matched {
            return Ok(reply);
        }
        let cached = leaving.iter().filter(|(_, directory)| directory.is_some());
        let _marks = try_join_all(Vec::from_iter(cached.map(|(key, _)| self.seize(key)))).await?;
        let transaction = Transaction::begin(&self);
        let locking = &transaction;
        let entries = leaving.into_iter().map(|(key, revoked)| async move {
            let place = RecordKey {
                vnode: layout.place(&key.name),
                ..key.clone()
            };
            let mut lock = None;
            if bucket
                .group
                .read(|machine, _| machine.serves(place.vnode).is_err())
            {
                let (held, found) = locking.lock(&place, false).await?;
                lock = Some((held, found.map(|record| record.id)));
            }
            Routed::Ok(SpreadEntry { key, revoked, lock })
        });
        let entries = try_join_all(Vec::from_iter(entries)).await?;
        failpoint::hit("spread-before-commit").await;
        let guard = Guard { term, fence };
        let command = Command::Spread(
            Since,
            Spread {
                guard,
                layout,
                entries,
            },
        );
        let outcome = bucket.commit(&command).await;
        failpoint::hit("spread-after-commit").await;
        if matches!(outcome, Ok(_) | Err(Refusal::Interrupted)) {
            transaction.hand_over();
        }
        self.outlast_if_interrupted(&outcome).await;
        outcome.map(|_| reply)
    }
}
