//! The memory that unanswered calls may hold: for a connection, for a user, and for the node.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_common::net::security::Principal;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const NODE_BYTES: usize = 192 << 20;
const USER_BYTES: usize = NODE_BYTES / 2;
const CONNECTION_BYTES: usize = 16 << 20;
/// Each connection's own, so that small calls go on when all that is shared is taken.
const PRIVATE_BYTES: usize = 256 << 10;
/// What a call costs beside its block bytes.
const CALL_BYTES: usize = 4 << 10;
/// A peer gets this long to send the rest of a frame or take a reply, if others wait for memory.
const SHORT_PATIENCE: Duration = Duration::from_secs(3);
/// And so many times that if none do.
const LONG_PATIENCE: u32 = 10;

pub struct Budget {
    node: Arc<Semaphore>,
    users: Mutex<HashMap<String, Weak<Semaphore>>>,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            node: pool(NODE_BYTES),
            users: Mutex::default(),
        }
    }
}

fn pool(bytes: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(bytes))
}

impl Budget {
    pub fn open(&self, caller: &Principal) -> Account {
        let user = match caller {
            Principal::User(identity) => self.user(&identity.name),
            Principal::Server => pool(NODE_BYTES),
        };
        Account {
            private: pool(PRIVATE_BYTES),
            connection: pool(CONNECTION_BYTES),
            user,
            node: self.node.clone(),
        }
    }

    fn user(&self, name: &str) -> Arc<Semaphore> {
        let mut users = self.users.lock();
        users.retain(|_, share| share.strong_count() > 0);
        let share = users
            .get(name)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| pool(USER_BYTES));
        users.insert(name.to_owned(), Arc::downgrade(&share));
        share
    }
}

/// One connection's way to the budget.
pub struct Account {
    private: Arc<Semaphore>,
    connection: Arc<Semaphore>,
    user: Arc<Semaphore>,
    node: Arc<Semaphore>,
}

/// Gives its memory back when dropped.
#[derive(Default)]
pub struct Reservation([Option<OwnedSemaphorePermit>; 3]);

impl Account {
    pub async fn reserve(&self, block_bytes: usize) -> Reservation {
        let (bytes, mut room) = ((block_bytes + CALL_BYTES) as u32, Reservation::default());
        room.0[0] = self.private.clone().try_acquire_many_owned(bytes).ok();
        if room.0[0].is_none() {
            for (held, pool) in room
                .0
                .iter_mut()
                .zip([&self.connection, &self.user, &self.node])
            {
                *held = pool.clone().acquire_many_owned(bytes).await.ok();
            }
        }
        room
    }

    /// Bounds a transfer that waits on the peer while memory is held for it.
    pub async fn in_time<T>(&self, transfer: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let overdue = async {
            for _ in 0..LONG_PATIENCE {
                tokio::time::sleep(SHORT_PATIENCE).await;
                if self.node.available_permits() == 0 {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            done = transfer => done,
            () = overdue => Err(io::ErrorKind::TimedOut.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use reckonfs_common::{blockio::packet::PACKET_BYTES, identity::Identity};

    use super::*;

    #[test]
    fn a_user_who_hoards_leaves_room_for_others_and_for_small_calls() {
        let budget = Budget::default();
        let open = |name: &str| {
            let identity = Identity {
                name: name.into(),
                groups: Vec::new(),
            };
            budget.open(&Principal::User(Arc::new(identity)))
        };
        let accounts: Vec<Account> = (0..300).map(|_| open("greedy")).collect();
        let packet = |account: &Account| account.reserve(PACKET_BYTES).now_or_never();
        let held: Vec<Reservation> = accounts.iter().filter_map(packet).collect();
        assert_eq!(held.len(), USER_BYTES / (PACKET_BYTES + CALL_BYTES));
        assert!(packet(&open("other")).is_some());
        assert!(accounts[0].reserve(4096).now_or_never().is_some());
        drop(held);
        assert!(packet(&accounts[0]).is_some());
    }
}
