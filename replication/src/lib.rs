//! Many Raft groups on one shared log and one store, for ReckonFS metaservers.

mod machine;

pub use machine::{Machine, MemoryStore, Store, StoreView, prefix_end};
