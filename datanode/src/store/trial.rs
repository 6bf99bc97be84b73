//! Tries the disk with a small synced write, to learn its condition.

use std::{
    fs::{self, File},
    io::{self, Write},
    sync::LazyLock,
    time::{Duration, Instant},
};

use reckonfs_common::{
    ErrorKind, Result,
    host::telemetry::{self, Gauge},
};
use rustix::io::Errno;

use super::disk::Disk;

/// A disk that nothing speaks against is tried this often.
const QUIET_GAP: Duration = Duration::from_secs(60);
/// How old a trial may be that a promise rests on.
const FRESH: Duration = Duration::from_secs(1);

static FAILING: LazyLock<Gauge> =
    LazyLock::new(|| telemetry::gauge("datanode_disk_failing", "1 while the disk fails writes"));

impl Disk {
    /// Tries the disk if it is failing, suspect, or has not been tried for long.
    pub fn follow_condition(&self) {
        let is_failing = self.condition.failure().is_some();
        self.try_unless_within(if is_failing { FRESH } else { QUIET_GAP });
    }

    pub fn require_sound(&self) -> Result<()> {
        self.try_unless_within(FRESH);
        let refusal = |why| ErrorKind::Unavailable.because(format!("its disk fails writes: {why}"));
        self.condition.failure().map(refusal).map_or(Ok(()), Err)
    }

    /// Passes over a failed write on a failing disk, whose replicas are read but not vouched for.
    pub fn unless_failing(&self, written: Result<()>) -> Result<()> {
        let excuse = |error| self.require_sound().map_or(Ok(()), |()| Err(error));
        self.condition.note(written).or_else(excuse)
    }

    fn try_unless_within(&self, gap: Duration) {
        let tried = *self.condition.tried.lock();
        if tried.is_some_and(|at| at.elapsed() < gap) {
            return;
        }
        let began = Instant::now();
        let failure = match self.try_write() {
            Ok(()) => None,
            Err(error) if is_shortage(&error) => self.condition.failure(),
            Err(error) => Some(error.to_string()),
        };
        let mut known = self.condition.failure.lock();
        match (&*known, &failure) {
            (None, Some(why)) => {
                tracing::error!("the disk fails writes, and only serves reads: {why}")
            }
            (Some(_), None) => tracing::info!("the disk takes writes again"),
            _ => {}
        }
        FAILING.set(failure.is_some().into());
        let since = known.as_ref().map_or(began, |(_, since)| *since);
        *known = failure.map(|why| (why, since));
        *self.condition.tried.lock() = Some(began);
    }

    fn try_write(&self) -> io::Result<()> {
        let path = self.scratch_path(rand::random());
        let mut file = File::create_new(&path)?;
        fs::remove_file(&path)?;
        file.write_all(&[1])?;
        file.sync_data()
    }
}

/// A lack of room, of descriptors or of the folder says nothing of the disk.
fn is_shortage(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(
            Errno::NOSPC | Errno::DQUOT | Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::NOENT
        )
    )
}
