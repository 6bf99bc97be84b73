//! Notices a folder that is an older copy of itself, which only its peers can know.
//!
//! Servers tell each other the [age](crate::log::Log::age) of their logs, and remind each other of
//! it before any other call on a connection.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use reckonfs_common::{Result, ids::NodeId, level::Since};
use serde::{Deserialize, Serialize};

use crate::log::{Log, Stamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StampNote {
    pub since: Since<2>,
    pub now: Stamp,
    /// The sender's age when its run began.
    pub began: u64,
    /// The oldest that the sender has seen the receiver.
    pub recalled: Option<Stamp>,
    pub is_short_of_room: bool,
}

impl StampNote {
    pub fn has_forgotten(&self, seen: Stamp) -> bool {
        let same_run = seen.run == self.now.run;
        seen.age > if same_run { self.now.age } else { self.began }
    }

    /// Whether it says more of its sender than `earlier` did.
    pub fn is_news_since(&self, earlier: &Self) -> bool {
        (self.now, self.is_short_of_room) != (earlier.now, earlier.is_short_of_room)
    }
}

pub struct Stamps {
    pub log: Log,
    pub run: u64,
    pub seen: Mutex<BTreeMap<NodeId, Stamp>>,
    /// The peers that have had their say in this run.
    pub met: Mutex<BTreeSet<NodeId>>,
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
