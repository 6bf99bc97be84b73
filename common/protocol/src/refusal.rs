//! How a server says that a call belongs elsewhere.

use reckonfs_base::{
    Error,
    ids::{BucketId, NodeId},
};
use serde::{Deserialize, Serialize};

/// A call that was turned away. The caller corrects its view and calls again, unless it `Failed`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// This server does not lead the group. Nothing was changed.
    NotPrimary { primary: Option<NodeId> },
    /// The group does not own the virtual node. Nothing was changed.
    NotOwner { owner: Option<BucketId> },
    /// Something passing stood in the way, named for the message if the caller gives up.
    /// Nothing was changed.
    Busy(String),
    /// The server lost its lead with the change in the log, so it may yet take effect.
    Interrupted,
    /// The final answer.
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The reply to a call on a group's primary.
pub type Routed<T> = Result<T, Refusal>;
