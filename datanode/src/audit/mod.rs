//! Works out what this datanode should hold, by reverse lookup and the ledger, and compares the disk.
//!
//! A replica is erased only on proof that its block is dead, or safe elsewhere. Start with `auditor.rs`.

mod agenda;
mod auditor;
mod catch_up;
mod duties;
mod findings;
mod open_blocks;
mod reclaim;
mod service;

pub(crate) use self::auditor::Auditor;
