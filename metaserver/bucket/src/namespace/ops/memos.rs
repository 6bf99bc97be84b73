//! What a bucket remembers for a few minutes: the answers to calls, and where records went.

use reckonfs_common::{
    ErrorKind, Result, codec,
    ids::InodeId,
    protocol::namespace::{Answer, CallId, Place},
    ring::VNode,
};
use reckonfs_replication::{StoreView, prefix_end};

use crate::namespace::{
    Txn,
    command::Outcome,
    fetch,
    tables::{
        keys::{self, Table},
        values::{Memo, Remembered},
    },
};

const PAGE: usize = 2048;
/// The rank of a relayed call's success.
const EVERY_SEQUENCE: u64 = u64::MAX;
/// A Hadoop client waits two minutes for a gateway that hangs, and only then asks the next.
const RELAYED_EXTRA_PERIODS: u64 = 2;

pub fn earlier_answer(store: &dyn StoreView, call: &CallId) -> Result<Option<Answer>> {
    let Some(Memo { rank, content, .. }) = fetch(store, &keys::answer(call))? else {
        return Ok(None);
    };
    let overtaken = || ErrorKind::OutcomeUnknown.because("a later call overtook this one");
    Ok(match content {
        Remembered::Answer(answer) if rank == call.sequence => Some(answer),
        Remembered::Answer(answer) if call.relayed && rank == EVERY_SEQUENCE => Some(answer),
        _ => (rank >= call.sequence).then(|| Answer::Failed(overtaken())),
    })
}

/// Where a record went after it was at `place`. Only later moves count, so there are no cycles.
pub fn forward(store: &dyn StoreView, id: InodeId, place: &Place) -> Result<Option<Place>> {
    Ok(match fetch(store, &keys::forward(place.key.vnode, id))? {
        Some(Memo {
            rank,
            content: Remembered::Forward(key),
            ..
        }) if rank > place.moves => Some(Place { key, moves: rank }),
        _ => None,
    })
}

/// The key prefixes of the memos that must travel with these virtual nodes.
/// An answer's slot serves many virtual nodes in turn, so all answers do.
pub fn prefixes(vnodes: &[VNode]) -> Vec<Vec<u8>> {
    let forwards = vnodes
        .iter()
        .map(|&vnode| keys::vnode(Table::Forwards, vnode));
    forwards.chain([keys::table(Table::Answers)]).collect()
}

/// Adds memos from key `from` on while `page` has room, and returns where to go on.
pub fn read_page(
    store: &dyn StoreView,
    from: &[u8],
    end: &[u8],
    page: &mut Vec<(Vec<u8>, Memo)>,
) -> Result<Option<Vec<u8>>> {
    let mut resume = None;
    store.scan(from, end, &mut |key, value| {
        match page.len() < PAGE {
            true => page.push((key.to_vec(), codec::decode(value)?)),
            false => resume = Some(key.to_vec()),
        }
        Ok(resume.is_none())
    })?;
    Ok(resume)
}

impl Txn<'_> {
    pub fn remember_answer(&mut self, call: &CallId, answer: &Answer) -> Result<()> {
        let relayed = call.relayed && matches!(answer, Answer::Done | Answer::Opened { .. });
        let rank = if relayed {
            EVERY_SEQUENCE
        } else {
            call.sequence
        };
        self.remember(
            keys::answer(call),
            rank,
            Remembered::Answer(answer.clone()),
            relayed,
        )
    }

    pub fn leave_forward(&mut self, from: VNode, id: InodeId, to: Place) -> Result<()> {
        self.remember(
            keys::forward(from, id),
            to.moves,
            Remembered::Forward(to.key),
            false,
        )
    }

    pub fn import_memo(&mut self, key: Vec<u8>, memo: Memo) -> Result<()> {
        if fetch::<Memo>(self.store, &key)?.is_some_and(|own| own.rank >= memo.rank) {
            return Ok(());
        }
        self.remember(key, memo.rank, memo.content, memo.relayed)
    }

    fn remember(
        &mut self,
        key: Vec<u8>,
        rank: u64,
        content: Remembered,
        relayed: bool,
    ) -> Result<()> {
        let period = self.state.header.period + RELAYED_EXTRA_PERIODS * u64::from(relayed);
        self.store.put(
            key,
            codec::encode(&Memo {
                period,
                rank,
                content,
                relayed,
            })?,
        );
        Ok(())
    }

    pub fn expire(&mut self, from: Vec<u8>) -> Result<Outcome> {
        let from = from.max(keys::table(Table::Answers));
        let mut page = Vec::new();
        let end = prefix_end(&keys::table(Table::Forwards));
        let resume = read_page(self.store, &from, &end, &mut page)?;
        for (key, memo) in page {
            if memo.period + 1 < self.state.header.period {
                self.store.delete(key);
            }
        }
        Ok(resume.map_or(Outcome::Done, Outcome::ResumeAt))
    }
}
