//! Keeps a bucket from changing anything, or letting a datanode erase anything, while its folder
//! may be an old snapshot.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use reckonfs_common::{
    Result,
    ids::BucketId,
    protocol::{
        history::{Evidence, History},
        refusal::Routed,
    },
};
use tokio::time::timeout;

use super::{
    Namespace,
    bucket::{Bucket, LOCK_WAIT, TermState},
};
use crate::namespace::{BucketMachine, busy};

/// A control group that is down must not stop the buckets for longer.
const FIRST_WORD_PATIENCE: Duration = Duration::from_secs(5);

/// The control group's last word, numbered from one as this server heard it.
pub type LastHistory = Option<(u64, Arc<History>)>;

impl Namespace {
    /// Returns a bucket that is led here and fails the evidence.
    pub async fn hear_history(&self, history: History) -> Option<BucketId> {
        let history = Arc::new(history);
        self.history.send_if_modified(|heard| {
            let (count, last) = heard.clone().unzip();
            let is_news = last.as_ref() != Some(&history);
            *heard = Some((count.unwrap_or(0) + u64::from(is_news), history.clone()));
            is_news
        });
        for hosted in self.buckets.load_full().values() {
            let bucket = &hosted.bucket;
            if bucket.is_leading() && matches!(has_forgotten(bucket, &history).await, Ok(true)) {
                return Some(bucket.id);
            }
        }
        None
    }

    pub fn is_halted(&self) -> bool {
        (self.history.borrow().as_ref()).is_some_and(|(_, history)| history.halt.is_some())
    }

    pub async fn require_whole_history(
        &self,
        bucket: &Bucket,
        term_state: &TermState,
    ) -> Routed<()> {
        let mut heard = self.history.borrow().clone();
        if heard.is_none() && term_state.began.elapsed() < FIRST_WORD_PATIENCE {
            let mut words = self.history.subscribe();
            let first = Box::pin(timeout(LOCK_WAIT, words.wait_for(Option::is_some))).await;
            let waiting =
                || busy("a metaserver that has just started waits for the datanodes' word");
            heard = first
                .ok()
                .and_then(|word| Some(word.ok()?.clone()))
                .ok_or_else(waiting)?;
        }
        let Some((count, history)) = heard else {
            return Ok(());
        };
        if let Some(reason) = &history.halt {
            return Err(busy(reason.clone()));
        }
        if term_state.history_checked.load(Relaxed) != count {
            if Box::pin(has_forgotten(bucket, &history)).await? {
                return Err(busy(History::gone_back(forgetful(bucket.id))));
            }
            term_state.history_checked.store(count, Relaxed);
        }
        Ok(())
    }
}

pub fn forgetful(bucket: BucketId) -> String {
    format!("{bucket} has forgotten blocks that the datanodes have seen")
}

async fn has_forgotten(bucket: &Bucket, history: &History) -> Routed<bool> {
    let evidence = history.testimony.evidence.iter();
    let evidence = evidence.filter(|it| it.block.bucket() == bucket.id);
    let lacks_any = || {
        bucket.group.read(|_, store| {
            for &Evidence { block, state } in evidence.clone() {
                if BucketMachine::block_state(store, block)? < state {
                    return Ok(true);
                }
            }
            Result::<_>::Ok(false)
        })
    };
    if !lacks_any()? {
        return Ok(false);
    }
    // The evidence may be of a later primary's work.
    bucket.group.confirm_primary().await?;
    Ok(lacks_any()?)
}
