//! Quotas, with no counter that a create must pass through.
//!
//! Each bucket counts its own records. One primary adds the counts up when it is asked, and every
//! server keeps its answer for a moment. Start with `enforce.rs`.

pub mod enforce;
mod recount;
pub mod tally;
