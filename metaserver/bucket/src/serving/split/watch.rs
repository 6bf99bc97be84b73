//! Notices a small directory that has outgrown its stripe. It looks at a sample of the calls, so
//! nothing needs to count entries.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::FutureExt;
use reckonfs_common::{
    ids::InodeId,
    level::Since,
    path::FsPath,
    protocol::{refusal::Routed, routing::Target},
    ring::settings::DEFAULT_SPLIT_AT,
};

use crate::{
    namespace::{
        command::Site,
        record::{Ancestor, Growth},
    },
    serving::{Namespace, cross_bucket::peer::PeerRequest},
};

/// How often a directory is counted while it grows by `--split-at` entries, on average.
const COUNTS: u32 = 4;
const CALLS_A_SAMPLE: u32 = 256;
const BUSY_CALLS_A_SECOND: f64 = 5000.0;
/// A burst that is shorter gains less from a split than the pause costs.
const BUSY_FOR: Duration = Duration::from_secs(10);
const RATES_KEPT: usize = 4096;
const CHECKS_AT_ONCE: usize = 64;

#[derive(Default)]
pub struct SmallDirectories {
    /// The samples of each, and since when.
    rates: HashMap<InodeId, (u32, Instant)>,
    being_checked: HashSet<InodeId>,
}

impl SmallDirectories {
    /// Takes a sample, and says whether the directory is busy.
    fn sample(&mut self, directory: InodeId, now: Instant) -> bool {
        if self.rates.len() >= RATES_KEPT {
            // Those that were sampled most stay, and then are few.
            let samples: u32 = self.rates.values().map(|(samples, _)| samples).sum();
            let mean = samples / RATES_KEPT as u32;
            self.rates.retain(|_, (samples, _)| *samples > 2 * mean);
        }
        let (samples, since) = self.rates.entry(directory).or_insert((0, now));
        *samples += 1;
        let (calls, span) = (
            f64::from(*samples) * f64::from(CALLS_A_SAMPLE),
            now - *since,
        );
        span >= BUSY_FOR && {
            self.rates.remove(&directory);
            calls >= BUSY_CALLS_A_SECOND * span.as_secs_f64()
        }
    }
}

impl Namespace {
    /// For each call on the entry at `path`. `adds` says whether it may make that entry.
    pub fn watch_directory_of(&self, path: &FsPath, site: &Site, adds: bool) {
        let is_small = |it: &&Arc<Ancestor>| it.directory_info.growth == Growth::Small;
        let Some(directory) = site.parent.as_ref().filter(is_small) else {
            return;
        };
        let is_busy = rand::random_ratio(1, CALLS_A_SAMPLE)
            && (self.small_directories.lock()).sample(directory.id, Instant::now());
        let split_at = || match self.map_cache.cluster_map().settings.split_at() {
            // Directories from before that setting must not grow without bound.
            0 => DEFAULT_SPLIT_AT,
            entries => entries,
        };
        let least = match is_busy {
            true => 0,
            false if adds && rand::random_ratio(1, split_at().div_ceil(COUNTS)) => split_at(),
            false => return,
        };
        let (Some(this), Some(path)) = (self.this.upgrade(), path.parent()) else {
            return;
        };
        let checks = &mut self.small_directories.lock().being_checked;
        if checks.len() < CHECKS_AT_ONCE && checks.insert(directory.id) {
            let directory = Ancestor::clone(directory);
            let check = async move {
                let id = directory.id;
                if let Err(refusal) = this.ask_for_split(directory, path, least).await {
                    tracing::debug!(?refusal, "a split is put off");
                }
                this.small_directories.lock().being_checked.remove(&id);
            };
            tokio::spawn(
                self.shutdown
                    .clone()
                    .run_until_cancelled_owned(check.boxed()),
            );
        }
    }

    async fn ask_for_split(&self, mut directory: Ancestor, path: FsPath, least: u32) -> Routed<()> {
        if least > 0 && !self.has_stripe_of(directory.clone(), least).await? {
            return Ok(());
        }
        let (owner, id) = (Target::VNode(directory.place.key.vnode), directory.id);
        // A bucket that is down would hold up the split, and with it the whole directory.
        directory.directory_info.layout = directory.directory_info.layout.split();
        self.is_empty(directory).await?;
        let request = PeerRequest::BeginSplit(Since, path, id);
        self.ask_peer(owner, request).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it is ever found busy, while other directories get as many calls among them.
    fn is_busy(calls_a_second: u32, seconds: u32) -> bool {
        let (mut directories, start) = (SmallDirectories::default(), Instant::now());
        let between = Duration::from_secs(CALLS_A_SAMPLE.into()) / calls_a_second;
        (0..seconds * calls_a_second / CALLS_A_SAMPLE).any(|sample| {
            let now = start + between * sample;
            for other in 0..50 {
                assert!(!directories.sample(InodeId(u64::from(sample) * 50 + other + 2), now));
            }
            assert!(directories.rates.len() <= RATES_KEPT);
            directories.sample(InodeId(1), now)
        })
    }

    #[test]
    fn only_a_rate_that_lasts_makes_a_directory_busy() {
        assert!(is_busy(6000, 11));
        assert!(!is_busy(4000, 60));
        assert!(!is_busy(50_000, 5));
    }
}
