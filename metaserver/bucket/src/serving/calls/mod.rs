//! One call of a client, from its arrival to its answer.
//!
//! A change takes effect once, and only while the directories above it are as they were checked.
//! Start with `change.rs`, and then `prepare.rs`.

pub mod change;
pub mod prepare;
pub mod read;
pub mod recency;
pub mod resolve;
mod room;
pub mod service;
pub mod subtree;
pub mod underway;
mod uploads;
pub mod visitor;
