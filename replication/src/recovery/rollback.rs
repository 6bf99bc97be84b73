//! Notices a folder that is an older copy of itself, which only its peers can know.
//!
//! Servers tell each other the [age](crate::log::Log::age) of their logs, and remind each other of
//! it before any other call on a connection.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use reckonfs_common::{ErrorKind, Result, ids::NodeId, level::Since};
use serde::{Deserialize, Serialize};

use crate::{log::Log, network::Network};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Drawn each time that the folder is opened.
    run: u64,
    age: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    since: Since<2>,
    now: Stamp,
    /// The sender's age when its run began.
    began: u64,
    /// The oldest that the sender has seen the receiver.
    recalled: Option<Stamp>,
    is_short_of_room: bool,
}

impl Hello {
    fn has_forgotten(&self, seen: Stamp) -> bool {
        let same_run = seen.run == self.now.run;
        seen.age > if same_run { self.now.age } else { self.began }
    }

    /// Whether it says more of its sender than `earlier` did.
    pub fn is_news_since(&self, earlier: &Self) -> bool {
        (self.now, self.is_short_of_room) != (earlier.now, earlier.is_short_of_room)
    }
}

pub struct Stamps {
    log: Log,
    run: u64,
    seen: Mutex<BTreeMap<NodeId, Stamp>>,
    /// The peers that have had their say in this run.
    met: Mutex<BTreeSet<NodeId>>,
}

impl Stamps {
    pub async fn load(log: Log) -> Result<Self> {
        Ok(Self {
            run: rand::random(),
            seen: Mutex::new(log.stamps().await?),
            met: Mutex::default(),
            log,
        })
    }
}

impl Network {
    pub fn hello(&self, peer: NodeId) -> Hello {
        let Stamps { log, run, seen, .. } = &self.stamps;
        let (run, age) = (*run, log.age());
        Hello {
            since: Since,
            now: Stamp { run, age },
            began: log.age_when_opened(),
            recalled: seen.lock().get(&peer).copied(),
            is_short_of_room: self.room.is_short(),
        }
    }

    /// Stops the host if the peer has seen its log hold more.
    pub fn hear_hello(&self, peer: NodeId, hello: Hello) -> Result<()> {
        let (own, Stamps { log, seen, met, .. }) = (self.hello(peer), &self.stamps);
        // What a peer learns of another run after meeting this one, it learns from a clone.
        let is_first = met.lock().insert(peer);
        let recalled = hello
            .recalled
            .filter(|it| is_first || it.run == own.now.run);
        if let Some(recalled) = recalled.filter(|&it| own.has_forgotten(it)) {
            let why = ErrorKind::Corrupt.because(format!(
                "the folder was rolled back, since {} has seen it hold more",
                self.name_of(peer)
            ));
            self.incidents.latest().rollback = Some((why.clone(), recalled.age));
            return Err(self.health.fail(why));
        }
        self.room.note_peer(peer, hello.is_short_of_room);
        let mut seen = seen.lock();
        let is_news = |old: &Stamp| old.age < hello.now.age && !hello.has_forgotten(*old);
        if seen.get(&peer).is_none_or(is_news) {
            seen.insert(peer, hello.now);
            log.note_stamp(peer, hello.now);
        }
        Ok(())
    }
}
