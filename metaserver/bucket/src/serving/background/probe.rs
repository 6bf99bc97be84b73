//! Commits the beats of a bucket's clock. They show too whether it can commit at all, since a
//! primary on a hung disk still hears from its standbys.

use std::time::Duration;

use reckonfs_common::level::{Level, Since};
use tokio::time::{Instant, sleep};

use crate::{
    namespace::{BEAT, command::Command},
    serving::{bucket::TermState, primary::Primary},
};

const STALLED_AFTER: Duration = Duration::from_secs(5);

impl Primary {
    pub async fn probe_commits(&self) {
        let (mut maps, group) = (self.namespace.map_cache.watch(), &self.bucket.group);
        loop {
            // The first beat turns delayed reclaim on, and nothing can be timed by it yet.
            let is_first = group.read(|machine, _| machine.header.beats == 0);
            let may_begin = async { maps.wait_for(|it| it.level > Level::FIRST).await.is_ok() };
            tokio::select! {
                () = sleep(BEAT) => {}
                true = may_begin, if is_first => {}
            }
            let command = match maps.borrow().level > Level::FIRST {
                true => Command::Beat(Since),
                false => Command::Barrier,
            };
            let since = &self.term_state.probing_since;
            since.lock().get_or_insert_with(Instant::now);
            match self.bucket.commit(&command).await {
                Ok(_) => *since.lock() = None,
                Err(_) => sleep(BEAT / 50).await,
            }
        }
    }
}

impl TermState {
    pub fn is_stalled(&self) -> bool {
        (self.probing_since.lock()).is_some_and(|since| since.elapsed() > STALLED_AFTER)
    }
}
