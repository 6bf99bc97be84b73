//! Ends the periods for which a bucket remembers answers and forwarding entries.

use std::time::{Duration, Instant};

use reckonfs_common::{
    host::grid::wake_every,
    protocol::{namespace::RETRY_WINDOW, refusal::Routed},
};

use crate::{
    namespace::command::{Command, Outcome, TermCommand},
    serving::{bucket::TICK, primary::Primary},
};

/// Keeps memos from piling up under a writer lease of weeks.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(24 * 3600);

impl Primary {
    pub async fn expire_memos(&self) {
        let mut began = Instant::now();
        loop {
            wake_every(5 * TICK).await;
            let map = self.namespace.map_cache.cluster_map();
            if began.elapsed() >= period(map.settings.writer_lease) {
                self.note("expire", self.end_period().await);
                began = Instant::now();
            }
        }
    }

    async fn end_period(&self) -> Routed<()> {
        self.bucket
            .commit_in_term(&self.term_state, TermCommand::NextPeriod)
            .await?;
        let mut from = Vec::new();
        while let Outcome::ResumeAt(key) = self.bucket.commit(&Command::Expire { from }).await? {
            from = key;
        }
        Ok(())
    }
}

/// A memo outlives one whole period. Even on a slow clock, that must cover the retries of a call,
/// and the silence of a writer whose file was renamed.
fn period(writer_lease: Duration) -> Duration {
    writer_lease.clamp(RETRY_WINDOW, LONGEST_SILENCE) * 6 / 5
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_covers_retries_and_a_silent_writer() {
        let seconds = |lease| period(Duration::from_secs(lease)).as_secs();
        assert_eq!([20, 3600, u64::MAX].map(seconds), [120, 4320, 103_680]);
    }
}
