//! How a bucket's state is laid out in its store.
//!
//! Records are written only through `records.rs`, which keeps their indexes and counts in step.
//! Start with `keys.rs`.

pub mod keys;
pub mod memory_table;
pub mod records;
pub mod values;
