//! The amendments of one round.

use std::collections::BTreeMap;

use reckonfs_common::ids::BucketId;

use crate::namespace::command::Amendment;

/// Amendments that may be made in any order of their buckets.
pub type Step = BTreeMap<BucketId, Vec<Amendment>>;

/// Each step is committed before the next begins. To stop after any part of it loses nothing.
#[derive(Default)]
pub struct Plan(BTreeMap<u8, Step>);

impl Plan {
    pub fn add(&mut self, step: u8, bucket: BucketId, amendment: Amendment) {
        let step = self.0.entry(step).or_default();
        step.entry(bucket).or_default().push(amendment);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn into_steps(self) -> impl Iterator<Item = Step> {
        self.0.into_values()
    }
}
