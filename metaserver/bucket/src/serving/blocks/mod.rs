//! A primary's part in writing blocks: it chooses their ids, merges short ones, and closes the files
//! of silent writers.
//!
//! No id is issued twice. Start with `choose_id.rs`.

pub mod choose_id;
pub mod fresh_ids;
pub mod ledger_service;
mod merge;
pub mod recover_writers;
mod rewrite;
pub mod window;
