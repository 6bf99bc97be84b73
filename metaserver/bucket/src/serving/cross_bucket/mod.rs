//! Changes that span two buckets, such as most renames.
//!
//! One entry in one bucket's log decides each, and an outbox delivers that decision once. Start
//! with `two_phase.rs`.

pub mod outages;
pub mod outbox;
pub mod peer;
pub mod stale_locks;
pub mod two_phase;
