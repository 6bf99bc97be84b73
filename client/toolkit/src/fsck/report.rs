//! The counts, and the names of the damaged files.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Serialize, Serializer};

use super::verdict::{FileBlock, Verdict};

/// One datanode that is down leaves a great many files short of a replica, and none in danger.
const UNDER_REPLICATED_NAMED: usize = 100;

/// In blocks.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub missing: u64,
    pub under_replicated: u64,
    pub corrupt: u64,
}

impl Counts {
    fn add(&mut self, verdict: Verdict) {
        self.missing += u64::from(verdict.missing);
        self.under_replicated += u64::from(verdict.under_replicated);
        self.corrupt += u64::from(verdict.corrupt);
    }
}

impl std::fmt::Display for Counts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            missing,
            under_replicated,
            corrupt,
        } = self;
        write!(
            f,
            "{missing} missing, {corrupt} corrupt, {under_replicated} under-replicated"
        )
    }
}

#[derive(Default, Serialize)]
pub struct Report {
    pub files: u64,
    pub blocks: u64,
    #[serde(flatten)]
    pub counts: Counts,
    pub orphans: Option<u64>,
    #[serde(serialize_with = "as_list")]
    pub damaged_files: BTreeMap<String, Counts>,
    pub silent_datanodes: Vec<String>,
}

fn as_list<S: Serializer>(
    files: &BTreeMap<String, Counts>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct DamagedFile<'a> {
        path: &'a str,
        #[serde(flatten)]
        counts: Counts,
    }
    serializer.collect_seq(
        files
            .iter()
            .map(|(path, &counts)| DamagedFile { path, counts }),
    )
}

impl Report {
    pub(super) fn count_block(&mut self, block: &FileBlock, verdict: Verdict) {
        self.blocks += 1;
        self.counts.add(verdict);
        let has_room = self.damaged_files.len() < UNDER_REPLICATED_NAMED
            || self.damaged_files.contains_key(block.path.as_str());
        if verdict.missing || verdict.corrupt || (verdict.under_replicated && has_room) {
            self.damaged_files
                .entry(block.path.to_string())
                .or_default()
                .add(verdict);
        }
    }
}
