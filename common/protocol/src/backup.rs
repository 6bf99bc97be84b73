//! The backups that a cluster takes by itself.

use std::{cmp::Reverse, collections::BTreeMap};

use reckonfs_base::ids::NodeId;
use serde::{Deserialize, Serialize};

/// They are ordered by their numbers, which no clock can upset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ScheduledBackup {
    pub number: u64,
    /// Seconds since 1970.
    pub taken: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupCopies {
    pub backup: ScheduledBackup,
    /// The metaservers that have it.
    pub holders: Vec<NodeId>,
}

impl BackupCopies {
    /// Joins the lists of several servers. The newest comes first.
    pub fn gather<'a>(
        lists: impl Iterator<Item = (NodeId, &'a Vec<ScheduledBackup>)>,
    ) -> Vec<Self> {
        let mut holders: BTreeMap<_, Vec<NodeId>> = BTreeMap::new();
        for (node, list) in lists {
            for &backup in list {
                holders.entry(Reverse(backup)).or_default().push(node);
            }
        }
        let copies = |(Reverse(backup), holders)| Self { backup, holders };
        holders.into_iter().map(copies).collect()
    }
}
