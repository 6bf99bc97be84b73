//! Makes the ledgers agree with the files, once those are one tree.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_common::{
    ids::{BlockId, BlockTag, InodeId},
    placement::{
        Copies,
        ledger::{BlockState, LedgerPage},
    },
    protocol::namespace::BlockEnd,
};
use tracing::warn;

use super::{plan::Plan, records::Census};
use crate::namespace::{
    command::Amendment,
    record::{Body, File},
};

/// What the datanodes have, of the blocks that they were asked about.
#[derive(Default)]
pub struct Replicas {
    /// Of the buckets that have lost their majority.
    pub listed: BTreeSet<BlockId>,
    /// Of whole replicas.
    pub lengths: BTreeMap<BlockId, u64>,
    /// The datanodes that did not answer.
    pub silent: usize,
}

impl Census<'_> {
    /// The blocks that are in use by the ledger, and by no file.
    pub fn nameless(&self) -> Vec<BlockId> {
        let pages = self.ledger.values().filter(|page| page.in_use() > 0);
        let is_nameless = |&block: &BlockId| {
            matches!(
                self.ledger_on(block),
                (BlockState::Writing | BlockState::Live, false)
            ) && !self.named.contains(block.0)
        };
        pages
            .flat_map(|page| page.ids())
            .filter(is_nameless)
            .collect()
    }

    pub fn mend_ledgers(&self, replicas: &Replicas) -> Plan {
        let mut plan = Plan::default();
        let mut amend = |block: BlockId, amendment| {
            if self.contents.buckets.contains_key(&block.bucket()) {
                plan.add(0, block.bucket(), amendment);
            }
        };
        for &(block, state) in &self.misjudged {
            amend(block, Amendment::Keep(block, state));
        }
        for &(block, copies) in &self.misclassed {
            amend(block, Amendment::Mark(block, copies));
        }
        // Their files were made in the time that is lost.
        let forgotten = replicas.listed.iter().copied().filter(|&block| {
            self.ledger_on(block).0 == BlockState::Unknown && !self.named.contains(block.0)
        });
        // A live one may be of an old file, whose new record is lost.
        let (whole, worthless): (Vec<_>, Vec<_>) = self.nameless().into_iter().partition(|block| {
            self.ledger_on(*block).0 == BlockState::Live && replicas.lengths.contains_key(block)
        });
        let is_sure = |&block: &BlockId| {
            let page = self.ledger.get(&LedgerPage::first_of(block));
            let (copies, usual) = (
                page.map_or(Copies::Usual, |it| it.copies(block)),
                self.contents.map.settings.replicas,
            );
            // Too few datanodes were silent to hide it.
            replicas.silent < copies.count(usual).min(usual).into()
                || self.ledger_on(block).0 != BlockState::Live
        };
        for block in forgotten.chain(worthless.into_iter().filter(is_sure)) {
            amend(block, Amendment::Condemn(block));
        }
        if !whole.is_empty()
            && let Some(home) = self.lost_and_found(&mut plan)
        {
            for id in whole {
                let (length, tag) = (replicas.lengths[&id], BlockTag::NONE);
                let file = File::closed(
                    self.contents.map.settings.block_size,
                    vec![BlockEnd { id, length, tag }],
                );
                let record = self.new_record(InodeId(0), 0o600, Body::File(file));
                let key = home.child_key(&format!("block-{id}"));
                warn!(
                    name = key.name,
                    "recovery: moved to /{}", home.place.key.name
                );
                let owner = self.contents.owner(key.vnode);
                plan.add(0, owner, Amendment::Create(key, record));
            }
        }
        plan
    }
}
