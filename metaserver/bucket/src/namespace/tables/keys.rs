//! The keys of a bucket's tables. The first byte names the table.

use reckonfs_common::{
    ErrorKind, Result,
    ids::{BlockId, InodeId},
    protocol::namespace::{CallId, RecordKey},
    ring::VNode,
};

use super::values::Queue;

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Table {
    Header = 0,
    Records = 1,
    /// The keys of directory records, so that a walk can skip files.
    Directories = 2,
    /// The keys of records that changed while their virtual node was being copied.
    Changed = 3,
    Vnodes = 4,
    Locks = 5,
    Holders = 6,
    QueueEnds = 7,
    QueueItems = 8,
    Delivered = 9,
    OpenFiles = 10,
    DirTimes = 11,
    Ledger = 12,
    Answers = 13,
    Forwards = 14,
    VacatedSeeds = 15,
    Condemned = 16,
    /// For a block, how many of its first mentions among the condemned are void.
    Pardons = 17,
    Drafts = 18,
    Splitting = 19,
    Usage = 20,
    QuotaRoots = 21,
    Recounts = 22,
    MarksRanks = 23,
}

const NAME_OFFSET: usize = 11;

pub fn table(table: Table) -> Vec<u8> {
    vec![table as u8]
}

pub fn vnode(table: Table, vnode: VNode) -> Vec<u8> {
    let [high, low] = vnode.0.to_be_bytes();
    vec![table as u8, high, low]
}

pub fn child(table: Table, vnode: VNode, parent: InodeId, name: &str) -> Vec<u8> {
    let mut key = Vec::with_capacity(NAME_OFFSET + name.len() + 1);
    key.push(table as u8);
    key.extend(vnode.0.to_be_bytes());
    key.extend(parent.0.to_be_bytes());
    key.extend(name.as_bytes());
    key
}

pub fn record(table: Table, key: &RecordKey) -> Vec<u8> {
    child(table, key.vnode, key.parent, &key.name)
}

/// The least key above `key`.
pub fn successor(mut key: Vec<u8>) -> Vec<u8> {
    key.push(0);
    key
}

pub fn parse_record(key: &[u8]) -> Result<RecordKey> {
    let parse = || {
        let (&[_, high, low], rest) = key.split_first_chunk()?;
        let (parent, name) = rest.split_first_chunk()?;
        Some(RecordKey {
            vnode: VNode(u16::from_be_bytes([high, low])),
            parent: InodeId(u64::from_be_bytes(*parent)),
            name: str::from_utf8(name).ok()?.to_owned(),
        })
    };
    parse().ok_or_else(|| ErrorKind::Corrupt.because("a stored key is damaged"))
}

pub fn answer(call: &CallId) -> Vec<u8> {
    [&[Table::Answers as u8], &call.slot[..]].concat()
}

pub fn forward(from: VNode, id: InodeId) -> Vec<u8> {
    child(Table::Forwards, from, id, "")
}

pub fn queue_item(queue: Queue, index: u64) -> Vec<u8> {
    let number = match queue {
        Queue::Unlinked => u16::MAX,
        Queue::Outbox(bucket) => bucket.0,
    };
    [
        &[Table::QueueItems as u8][..],
        &number.to_be_bytes(),
        &index.to_be_bytes(),
    ]
    .concat()
}

pub fn ledger_page(first: BlockId) -> Vec<u8> {
    [&[Table::Ledger as u8][..], &first.0.to_be_bytes()].concat()
}

pub fn condemned(index: u64) -> Vec<u8> {
    [&[Table::Condemned as u8][..], &index.to_be_bytes()].concat()
}

pub fn pardons(block: BlockId) -> Vec<u8> {
    [&[Table::Pardons as u8][..], &block.0.to_be_bytes()].concat()
}

pub fn marks_rank(block: BlockId) -> Vec<u8> {
    [&[Table::MarksRanks as u8][..], &block.0.to_be_bytes()].concat()
}

/// Seeds share 4,096 slots, so the table needs no cleaning. Forgetting one costs only balance.
pub fn vacated_seed(seed: u64) -> Vec<u8> {
    vec![
        Table::VacatedSeeds as u8,
        (seed >> 8) as u8 & 0xF,
        seed as u8,
    ]
}
