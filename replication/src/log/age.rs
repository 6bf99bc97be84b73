//! How much a log has been through, which only grows unless its folder is rolled back.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use raft_engine::{Engine, LogBatch};
use reckonfs_common::Result;
use serde::{Deserialize, Serialize};

use super::{get, put};

pub const NOTES: u64 = 2;

#[derive(Clone, Copy)]
pub enum Note {
    Age,
    Doubt,
}

impl Note {
    pub fn key(self) -> &'static [u8] {
        match self {
            Self::Age => b"age",
            Self::Doubt => b"doubt",
        }
    }
}

/// Counts the log's synced writes.
pub struct Age {
    pub when_opened: AtomicU64,
    pub written: AtomicU64,
    pub durable: AtomicU64,
}

impl Age {
    pub fn recover(engine: &Engine) -> Result<Self> {
        let age = get(engine, NOTES, Note::Age.key())?.unwrap_or(0);
        Ok(Self {
            when_opened: age.into(),
            written: age.into(),
            durable: age.into(),
        })
    }

    /// Returns the age for [`Self::note_sync`].
    pub fn advance(&self, batch: &mut LogBatch) -> Result<u64> {
        let age = self.written.fetch_add(1, SeqCst) + 1;
        put(batch, NOTES, Note::Age.key(), &Some(age))?;
        Ok(age)
    }

    pub fn note_sync(&self, age: u64) {
        self.durable.store(age, SeqCst);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Drawn each time that the folder is opened.
    pub run: u64,
    pub age: u64,
}
