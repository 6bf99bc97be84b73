//! Tells a datanode that has restarted or moved from a second one on a copy of its folder.
//!
//! Both send heartbeats under one id. The process that has run longer keeps it.

use std::{collections::BTreeMap, time::Duration};

use reckonfs_common::{
    ErrorKind, Result, address::Address, ids::NodeId, protocol::datanode_control::DatanodeHeartbeat,
};

use super::{Contact, SUCCESSION_SILENCE};

/// Times this close may be in either order, since heartbeats take a while to arrive.
const MARGIN: Duration = Duration::from_secs(1);
/// A supervisor starts a stopped clone over and over. It must not slip in while the original restarts.
const CLONE_SILENCE: Duration = Duration::from_secs(30);
const MEMORY: Duration = Duration::from_secs(60);

type ProcessKey = (NodeId, Address, u64);

fn process(beat: &DatanodeHeartbeat) -> ProcessKey {
    (beat.node, beat.address.clone(), beat.process.id)
}

#[derive(Default)]
pub struct Clones {
    /// The processes that do not hold their id, each with when it first and last did not.
    outsiders: BTreeMap<ProcessKey, (Duration, Duration)>,
    /// Where a clone was last stopped, and when.
    stopped: BTreeMap<(NodeId, Address), Duration>,
}

impl Clones {
    /// Whether `beat` speaks for its node, of which `holder` was the last to.
    /// `AlreadyExists` tells its sender to stop.
    pub fn judge(
        &mut self,
        beat: &DatanodeHeartbeat,
        holder: &Contact,
        now: Duration,
    ) -> Result<()> {
        let (held, silence) = (&holder.heartbeat, now - holder.heard);
        if (beat.process.id, &beat.address) == (held.process.id, &held.address) {
            return Ok(());
        }
        let (caller, place) = (process(beat), (beat.node, beat.address.clone()));
        let has_moved = beat.address != held.address;
        let is_known_clone = has_moved && self.stopped.contains_key(&place);
        let patience = if is_known_clone {
            CLONE_SILENCE
        } else if !held.stopping && (has_moved || self.outsiders.contains_key(&caller)) {
            SUCCESSION_SILENCE
        } else {
            Duration::ZERO
        };
        let is_senior = beat.process.uptime.saturating_sub(silence + MARGIN) > held.process.uptime;
        if !beat.stopping && ((is_senior && !is_known_clone) || silence >= patience) {
            self.outsiders.remove(&caller);
            self.stopped.remove(&place);
            self.outsiders.insert(process(held), (now, now));
            return Ok(());
        }
        let (first, last) = self.outsiders.entry(caller).or_insert((now, now));
        *last = now;
        let original = &held.address;
        if holder.heard < *first + MARGIN || silence >= SUCCESSION_SILENCE || held.stopping {
            return Err(ErrorKind::Unavailable.because(format!(
                "this folder was last in use at {original}; waiting until that datanode has \
                 been silent for {patience:?}"
            )));
        }
        self.stopped.insert(place, now);
        Err(ErrorKind::AlreadyExists.because(format!(
            "the datanode at {original} runs on the same folder, so one of the two is a copy; \
             to add a datanode, give it a new folder, and to move one, stop the other first"
        )))
    }

    pub fn forget_old(&mut self, now: Duration) {
        self.outsiders.retain(|_, (_, last)| now - *last < MEMORY);
        self.stopped.retain(|_, at| now - *at < MEMORY);
    }

    /// Those that were told to stop in the last minute.
    pub fn stopped(&self) -> impl Iterator<Item = &(NodeId, Address)> {
        self.stopped.keys()
    }
}
