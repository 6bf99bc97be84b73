//! A primary's part in writing blocks: it chooses their ids, and closes the files of silent writers.
//!
//! No id is issued twice. Start with `choose_id.rs`.

pub mod choose_id;
pub mod fresh_ids;
pub mod recover_writers;
