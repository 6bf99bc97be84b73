//! Work that is decided but not done: `rm` entries, and messages to other buckets with the
//! two-phase locks that they settle.

use reckonfs_common::{Result, codec, ids::BucketId, protocol::namespace::RecordKey};
use reckonfs_replication::StoreView;
use serde::{Serialize, de::DeserializeOwned};

use crate::namespace::{
    Applying, BucketMachine, Txn, busy,
    command::{Held, Outcome},
    tables::{
        keys,
        values::{Message, Queue, Settlement, TransactionId, VnodePhase},
    },
};

const BATCH_BYTES: usize = 512 << 10;
const POP_ITEMS: u64 = 4096;

impl BucketMachine {
    /// The number of the next message that it takes from that bucket.
    pub fn next_message(&self, from: BucketId) -> u64 {
        self.delivered.get(&from).copied().unwrap_or_default()
    }

    pub fn queue(&self, queue: Queue) -> std::ops::Range<u64> {
        self.queues.get(&queue).cloned().unwrap_or_default()
    }

    /// Up to `limit` items from index `first` on.
    pub fn peek<T: DeserializeOwned>(
        &self,
        store: &dyn StoreView,
        queue: Queue,
        first: u64,
        limit: usize,
    ) -> Result<Vec<T>> {
        let (mut items, mut bytes) = (Vec::new(), 0);
        for index in (first..self.queue(queue).end).take(limit) {
            let Some(item) = store.get(&keys::queue_item(queue, index))? else {
                break;
            };
            items.push(codec::decode(&item)?);
            bytes += item.len();
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        Ok(items)
    }
}

impl Txn<'_> {
    pub fn push(&mut self, queue: Queue, item: &impl Serialize) -> Result<()> {
        let ends = self.state.queue(queue);
        self.store
            .put(keys::queue_item(queue, ends.end), codec::encode(item)?);
        self.state.queues.put(queue, ends.start..ends.end + 1);
        Ok(())
    }

    pub fn pop(&mut self, queue: Queue, until: u64) -> Outcome {
        let ends = self.state.queue(queue);
        let until = until.clamp(ends.start, ends.end);
        let start = until.min(ends.start + POP_ITEMS);
        for index in ends.start..start {
            self.store.delete(keys::queue_item(queue, index));
        }
        self.state.queues.put(queue, start..ends.end);
        if start < until {
            Outcome::Unfinished
        } else {
            Outcome::Done
        }
    }

    pub fn skip_messages(&mut self, to: BucketId, next: u64) -> Outcome {
        let ends = self.state.queue(Queue::Outbox(to));
        if next > ends.end && !ends.is_empty() {
            return Outcome::Unfinished;
        } else if next > ends.end {
            self.state.queues.put(Queue::Outbox(to), next..next);
        }
        Outcome::Done
    }

    /// `Unfinished` if another transaction has the key. Waiting for it here could deadlock.
    pub fn lock(&mut self, key: RecordKey, transaction: TransactionId) -> Applying<Outcome> {
        self.state.serves(key.vnode)?;
        let holder = self.state.locks.get(&key).copied();
        let phase = self.state.vnodes.get(&key.vnode).map(|vnode| vnode.phase);
        match holder {
            Some(holder) if holder != transaction => return Ok(Outcome::Unfinished),
            None if self.state.splitting.contains_key(&key) => return Ok(Outcome::Unfinished),
            None if matches!(phase, Some(VnodePhase::Closing(_))) => {
                return Err(busy("its part of the ring was being handed over").into());
            }
            _ => {}
        }
        let record = BucketMachine::record(self.store, &key)?;
        self.state.locks.put(key, transaction);
        let next_message = self.state.next_message(transaction.coordinator);
        Ok(Outcome::Locked(
            self.state.id,
            record.map(Box::new),
            next_message,
        ))
    }

    pub fn unlock(&mut self, key: &RecordKey, transaction: TransactionId) -> bool {
        let held = self.state.locks.get(key) == Some(&transaction);
        if held {
            self.state.locks.remove(key);
        }
        held
    }

    /// Writing this message is the transaction's decision.
    pub fn settle(&mut self, held: Held, key: RecordKey, settlement: Settlement) -> Result<()> {
        let Held {
            bucket,
            transaction,
        } = held;
        self.push(
            Queue::Outbox(bucket),
            &Message::Settle {
                key,
                transaction,
                settlement,
            },
        )
    }

    /// A decision made already is ahead in the outbox, and a later one fails its guard.
    pub fn abort(
        &mut self,
        bucket: BucketId,
        key: RecordKey,
        transaction: TransactionId,
    ) -> Result<()> {
        self.state.header.fence += 1;
        self.settle(
            Held {
                bucket,
                transaction,
            },
            key,
            Settlement::Keep,
        )
    }

    pub fn deliver(&mut self, from: BucketId, first: u64, messages: Vec<Message>) -> Result<()> {
        let expected = self.state.next_message(from);
        let end = first + messages.len() as u64;
        let repeats = usize::try_from(expected.saturating_sub(first)).unwrap_or(usize::MAX);
        for (index, message) in messages.into_iter().enumerate() {
            match message {
                _ if index >= repeats => self.receive(message)?,
                // A sender that was rolled back uses its numbers again.
                Message::Blocks(blocks, state) => {
                    for block in blocks {
                        if BucketMachine::block_state(self.store, block)? < state {
                            self.advance_blocks([block], state)?;
                        }
                    }
                }
                Message::Condemn(_, blocks) => self.condemn(blocks)?,
                Message::Mark(_, blocks, copies, rank) => self.mark(blocks, copies, rank)?,
                Message::Settle { .. } => {}
            }
        }
        self.state.delivered.put(from, end.max(expected));
        Ok(())
    }

    fn receive(&mut self, message: Message) -> Result<()> {
        let (key, settlement) = match message {
            Message::Blocks(blocks, state) => return self.advance_blocks(blocks, state),
            Message::Condemn(_, blocks) => return self.condemn(blocks),
            Message::Mark(_, blocks, copies, rank) => return self.mark(blocks, copies, rank),
            Message::Settle {
                key,
                transaction,
                settlement,
            } => match self.unlock(&key, transaction) {
                true => (key, settlement),
                false => return Ok(()),
            },
        };
        let old = BucketMachine::record(self.store, &key)?;
        match settlement {
            Settlement::Keep => Ok(()),
            Settlement::Replace(new) => self.overwrite(&key, old.as_ref(), Some(&new)),
            Settlement::Take => self.take(&key, old.as_ref()),
        }
    }
}
