//! The counts, and the names of the damaged files.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::{Serialize, Serializer};

use super::verdict::{Block, Verdict};
use crate::output::{self, say, shown};

/// One datanode that is down leaves a great many files short of a replica, and none in danger.
const UNDER_REPLICATED_NAMED: usize = 100;

/// In blocks.
#[derive(Clone, Copy, Default, Serialize)]
struct Counts {
    missing: u64,
    under_replicated: u64,
    corrupt: u64,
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
    files: u64,
    blocks: u64,
    #[serde(flatten)]
    counts: Counts,
    pub orphans: Option<u64>,
    #[serde(serialize_with = "as_list")]
    damaged_files: BTreeMap<String, Counts>,
    pub silent_datanodes: Vec<String>,
}

fn as_list<S: Serializer>(
    files: &BTreeMap<String, Counts>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct File<'a> {
        path: &'a str,
        #[serde(flatten)]
        counts: Counts,
    }
    serializer.collect_seq(files.iter().map(|(path, &counts)| File { path, counts }))
}

impl Report {
    pub fn count_file(&mut self) {
        self.files += 1;
    }

    pub fn count_block(&mut self, block: &Block, verdict: Verdict) {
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

    /// Prints the report, and fails unless all is well.
    pub fn finish(self, json: bool) -> Result<()> {
        if json {
            output::json(&self)?
        } else {
            self.print()?
        }
        let Counts {
            missing,
            under_replicated,
            corrupt,
        } = self.counts;
        ensure!(
            missing == 0,
            "some blocks have no sound replica within reach; bring back the datanodes that are down, \
             or restore or delete the files"
        );
        ensure!(
            under_replicated + corrupt == 0,
            "some blocks lack replicas; every file can be read, and repair follows unaided if enough datanodes are up"
        );
        Ok(())
    }

    fn print(&self) -> Result<()> {
        for (path, counts) in &self.damaged_files {
            say!("{}: {counts}", shown(path))?;
        }
        let named: u64 = self
            .damaged_files
            .values()
            .map(|counts| counts.under_replicated)
            .sum();
        if named < self.counts.under_replicated {
            say!(
                "and {} under-replicated blocks in other files",
                self.counts.under_replicated - named
            )?;
        }
        for reason in &self.silent_datanodes {
            say!("no answer from datanode {}", shown(reason))?;
        }
        let orphans = self
            .orphans
            .map(|count| format!(", {count} orphans"))
            .unwrap_or_default();
        say!(
            "{} files, {} blocks: {}{orphans}",
            self.files,
            self.blocks,
            self.counts
        )
    }
}
