//! What each command does to a bucket's tables.
//!
//! What a released command stores never changes, since replicas may run different versions. Start
//! with `tree.rs`.

pub mod amend;
pub mod attributes;
pub mod copies;
pub mod dir_times;
pub mod files;
pub mod handoff;
pub mod ledger;
pub mod ledger_reads;
pub mod memos;
pub mod queues;
pub mod quotas;
pub mod reclaim;
pub mod split;
pub mod swap;
pub mod tree;
pub mod uploads;
