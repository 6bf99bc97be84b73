//! The types that openraft is instantiated with.

use std::{any::Any, collections::BTreeSet, fmt, sync::Arc};

use bytes::Bytes;
use openraft::{Config, Membership, SnapshotPolicy, StepDownPolicy, impls, type_config::alias};
use parking_lot::Mutex;
use reckonfs_common::{ErrorKind, Result, ids::BucketId};
use serde::{Deserialize, Serialize};

use crate::timing::{ANSWER_LIMIT, LONG_PROMISE};

openraft::declare_raft_types!(
    pub Types:
        D = Commands,
        R = Answers,
        Node = (),
        // One primary a term, as in the Raft paper, so that a term can fence.
        LeaderId = impls::leader_id_std::LeaderId<u64, u64>,
);

pub type Entry = alias::EntryOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Metrics = openraft::RaftMetrics<Types>;

/// Voting for it is how a vote is spent, which openraft has no call for.
pub const NOBODY: u64 = u64::MAX;

/// The last entry that a state includes, and the members at that entry.
pub type CheckpointPosition = alias::SnapshotMetaOf<Types>;

/// A [`Machine::Answer`](crate::Machine::Answer) on its way to the caller who knows its type.
pub type AnyAnswer = Box<dyn Any + Send>;

/// The commands of one log entry, each after its length in four little-endian bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commands(pub Bytes);

impl Commands {
    pub fn push(buffer: &mut Vec<u8>, command: &[u8]) {
        buffer.extend_from_slice(&(command.len() as u32).to_le_bytes());
        buffer.extend_from_slice(command);
    }

    pub fn for_each(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut rest = &self.0[..];
        while !rest.is_empty() {
            let (command, later) = rest
                .split_first_chunk()
                .and_then(|(length, body)| body.split_at_checked(u32::from_le_bytes(*length) as _))
                .ok_or_else(|| ErrorKind::Corrupt.because("a log entry ends inside a command"))?;
            visit(command)?;
            rest = later;
        }
        Ok(())
    }
}

impl fmt::Display for Commands {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes of commands", self.0.len())
    }
}

/// The answers to one entry. openraft wants them serializable, but they never leave the process.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Answers {
    #[serde(skip)]
    pub list: Mutex<Vec<AnyAnswer>>,
}

pub fn sole_voter(node: u64) -> Membership<u64, ()> {
    Membership::new_with_defaults(vec![BTreeSet::from([node])], [])
}

/// About how much memory an entry takes.
pub fn weight(entry: &Entry) -> usize {
    size_of::<Entry>()
        + match &entry.payload {
            openraft::EntryPayload::Normal(commands) => commands.0.len(),
            _ => 0,
        }
}

/// Timers, checkpoints and log cuts are all off here, because the supervisor drives them.
pub fn raft_config(group: BucketId) -> Result<Arc<Config>> {
    let promise = LONG_PROMISE.as_millis() as u64;
    let config = Config {
        cluster_name: group.to_string(),
        enable_tick: false,
        // With no tick, this is only how long a heartbeat may take.
        heartbeat_interval: ANSWER_LIMIT.as_millis() as u64,
        election_timeout_min: promise - 1,
        election_timeout_max: promise,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        removed_leader_step_down: StepDownPolicy::Never,
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 2048,
        // A member that drops a group and takes it up again has an empty log.
        allow_log_reversion: Some(true),
        backoff: "100ms 200ms ...200ms".into(),
        ..Config::default()
    };
    match config.validate() {
        Ok(config) => Ok(Arc::new(config)),
        Err(error) => Err(ErrorKind::Internal.because(format!("bad Raft settings: {error}"))),
    }
}
