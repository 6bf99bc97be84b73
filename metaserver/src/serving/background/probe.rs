//! Tries a commit now and then. A primary on a hung disk still hears from its standbys.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::{
    namespace::command::Command,
    serving::{bucket::TermState, primary::Primary},
};

const INTERVAL: Duration = Duration::from_secs(5);
const STALLED_AFTER: Duration = Duration::from_secs(5);

impl Primary {
    pub async fn probe_commits(&self) {
        loop {
            sleep(INTERVAL).await;
            let since = &self.term_state.probing_since;
            since.lock().get_or_insert_with(Instant::now);
            if self.bucket.commit(&Command::Barrier).await.is_ok() {
                *since.lock() = None;
            }
        }
    }
}

impl TermState {
    pub fn is_stalled(&self) -> bool {
        (self.probing_since.lock()).is_some_and(|since| since.elapsed() > STALLED_AFTER)
    }
}
