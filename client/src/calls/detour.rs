//! Finds the place of a path whose guessed bucket is down.
//!
//! Below a renamed directory the guess is wrong, and it is the guessed bucket that would say so.
//! The root's bucket can say so too, and every path needs that one anyway.

use std::time::{Duration, Instant};

use reckonfs_common::{
    ErrorKind, Result,
    path::FsPath,
    protocol::{
        namespace::{Hint, NamespaceClient, Query, ReadReply},
        refusal::Refusal,
        routing::{Target, Trip},
    },
    ring::VNode,
};

use super::Calls;

/// Between questions, and before the first. Most failovers are shorter.
const INTERVAL: Duration = Duration::from_secs(1);
/// No record lies here, so the answer is a redirect.
const NOWHERE: VNode = VNode(u16::MAX);

/// Of one call.
#[derive(Default)]
pub(crate) struct Detour {
    due: Option<Instant>,
}

impl Detour {
    /// Asked after each attempt that failed.
    pub fn is_due(&mut self, trip: &Trip<'_, NamespaceClient>) -> bool {
        let now = Instant::now();
        let due = *self.due.get_or_insert(now + INTERVAL);
        let is_due = now >= due && trip.obstacle().is_none();
        self.due.take_if(|_| is_due);
        is_due
    }
}

impl Calls {
    /// The hints for `path`, if they show that it is not in `vnode`.
    /// An error, such as a missing ancestor, is the answer that the path's own bucket would give.
    pub async fn detour(
        &self,
        vnode: VNode,
        path: &FsPath,
        query: &Query,
        deadline: Instant,
    ) -> Result<Option<Vec<Hint>>> {
        let read = &self.request(NOWHERE, path, query.clone());
        // A scan that has the right layout is turned away, and must not be sent on.
        let send = |client: NamespaceClient, context, bucket| async move {
            let reply = client.inspect(context, bucket, read.clone()).await?;
            Ok(match reply {
                Err(Refusal::NotOwner { .. }) => Ok(None),
                reply => reply.map(Some),
            })
        };
        let patience = INTERVAL.min(deadline.saturating_duration_since(Instant::now()));
        let root = Target::VNode(VNode::ROOT);
        match self.router.call(root, patience, send).await {
            Ok(Some(ReadReply::Elsewhere(hints))) => {
                let is_scan = matches!(query, Query::Scan { .. });
                let is_news = is_scan || self.hints.learn(path, &hints, false).vnode != vnode;
                Ok(is_news.then_some(hints))
            }
            Err(error) if error.kind() != ErrorKind::Unavailable => Err(error),
            _ => Ok(None),
        }
    }
}
