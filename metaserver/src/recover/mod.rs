//! Goes on from the survivors, when groups have lost their majority for good.
//!
//! Only an operator starts this. The decision is a cluster map of a new lineage, and from then on
//! the servers need nobody. No file is served until the buckets agree with each other again. Start
//! with `decide.rs`, and then `reconcile.rs`.

mod blocks;
mod decide;
mod id_set;
mod plan;
mod quotas;
mod reconcile;
mod records;
mod transit;

pub use self::{decide::decide, reconcile::Reconciler};
