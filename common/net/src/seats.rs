//! Counts a port's connections against their limits.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
};

use parking_lot::Mutex;
use reckonfs_base::{ErrorKind, Result};
use reckonfs_host::telemetry::{self, Gauge};

use crate::{limits::MAX_SERVER_CONNECTIONS, security::Principal};

static OPEN: LazyLock<Gauge> =
    LazyLock::new(|| telemetry::gauge("connections", "Accepted connections now open"));

pub struct Seats {
    max_users: usize,
    taken: Arc<Mutex<Taken>>,
}

#[derive(Default)]
struct Taken {
    servers: usize,
    users: usize,
    by_user: HashMap<String, usize>,
}

/// One connection's place, given back on drop.
pub struct Seat {
    holder: Principal,
    taken: Arc<Mutex<Taken>>,
}

impl Seats {
    pub fn new(max_users: usize) -> Self {
        let taken = Arc::default();
        Self { max_users, taken }
    }

    pub fn take(&self, holder: &Principal) -> Result<Seat> {
        let full = |limit: usize, whose: &str| {
            ErrorKind::Unavailable.because(format!(
                "the server is at its limit of {limit} connections from {whose}; \
                 try later, or raise --max-connections"
            ))
        };
        let mut taken = self.taken.lock();
        match holder {
            Principal::Server if taken.servers >= MAX_SERVER_CONNECTIONS => {
                return Err(ErrorKind::Unavailable.because(format!(
                    "the server is at its limit of {MAX_SERVER_CONNECTIONS} connections from servers"
                )));
            }
            Principal::Server => taken.servers += 1,
            Principal::User(_) if taken.users >= self.max_users => {
                return Err(full(self.max_users, "users"));
            }
            Principal::User(user) => {
                // A client opens connections as it needs them, so one user must not hold them all.
                let max_own = self.max_users - self.max_users / 4;
                let own = taken.by_user.entry(user.name.clone()).or_default();
                if *own >= max_own {
                    return Err(full(max_own, "one user"));
                }
                *own += 1;
                taken.users += 1;
            }
        }
        OPEN.inc();
        Ok(Seat {
            holder: holder.clone(),
            taken: self.taken.clone(),
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        OPEN.dec();
        let mut taken = self.taken.lock();
        let Principal::User(user) = &self.holder else {
            taken.servers -= 1;
            return;
        };
        taken.users -= 1;
        match taken.by_user.get_mut(&user.name) {
            Some(own) if *own > 1 => *own -= 1,
            _ => {
                taken.by_user.remove(&user.name);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use reckonfs_base::identity::Identity;

    use super::*;

    #[test]
    fn one_user_leaves_seats_for_others_and_all_users_for_servers() {
        let seats = Seats::new(8);
        let take_all = |name: &str| -> Vec<Seat> {
            let user = Principal::User(Arc::new(Identity {
                name: name.into(),
                groups: Vec::new(),
            }));
            std::iter::from_fn(|| seats.take(&user).ok()).collect()
        };
        let held = ["ann", "bob", "cy"].map(take_all);
        assert_eq!(held.each_ref().map(Vec::len), [6, 2, 0]);
        assert!(seats.take(&Principal::Server).is_ok());
        drop(held);
        assert!(seats.taken.lock().by_user.is_empty());
        assert_eq!(take_all("cy").len(), 6);
    }
}
