//! The files that clients are writing. The gateway renews their leases while it hears from them.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
    time::Instant,
};

use parking_lot::Mutex;
use reckonfs_client::relay::SharedLease;
use reckonfs_common::host::telemetry::{self, Gauge};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    hadoop::exception::{Class, Exception},
    limits::{MAX_WRITERS, SILENT_WRITER_TIMEOUT},
};

static WRITERS: LazyLock<Gauge> = LazyLock::new(|| {
    let help = "Files that hdfs:// clients have open for writing";
    telemetry::gauge("gateway_hdfs_writers", help)
});

/// A digest of a user's name, and of the name that one of its clients gave itself.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct WriterName(md5::Digest);

impl WriterName {
    pub fn new(user: &str, client: &str) -> Self {
        Self(md5::compute([user, client].join("\0")))
    }
}

pub(super) struct KeptLease {
    pub lease: SharedLease,
    /// The file's length when it was opened, if that was through this gateway.
    pub opened_at: Option<u64>,
}

/// Room for one more lease, taken before its file is opened.
pub(super) struct LeaseRoom(
    #[expect(dead_code, reason = "held for its drop")] OwnedSemaphorePermit,
);

struct OpenFiles {
    heard: Instant,
    by_opening: HashMap<u64, (Arc<KeptLease>, LeaseRoom)>,
}

pub(super) struct LeaseTable {
    writers: Mutex<HashMap<WriterName, OpenFiles>>,
    room: Arc<Semaphore>,
}

impl Default for LeaseTable {
    fn default() -> Self {
        Self {
            writers: Mutex::default(),
            room: Arc::new(Semaphore::new(MAX_WRITERS)),
        }
    }
}

impl LeaseTable {
    pub fn make_room(&self) -> Result<LeaseRoom, Exception> {
        let room = self.room.clone().try_acquire_owned();
        room.map(LeaseRoom).map_err(|_| {
            Class::Retriable.because(format!(
                "the gateway is at its limit of {MAX_WRITERS} open files; close some, or add gateways"
            ))
        })
    }

    pub fn keep(&self, writer: WriterName, kept: KeptLease, room: LeaseRoom) -> Arc<KeptLease> {
        let (kept, heard) = (Arc::new(kept), Instant::now());
        let by_opening = HashMap::new();
        let mut writers = self.writers.lock();
        let files = writers
            .entry(writer)
            .or_insert(OpenFiles { heard, by_opening });
        files.heard = heard;
        files
            .by_opening
            .insert(kept.lease.handle().opening(), (kept.clone(), room));
        kept
    }

    /// Puts a lease in the place of the one that it succeeds.
    pub fn replace(&self, writer: WriterName, kept: Arc<KeptLease>) {
        let id = kept.lease.handle().opening();
        self.visit(writer, |files| {
            files.by_opening.get_mut(&id).map(|entry| entry.0 = kept)
        });
    }

    /// By the id of its opening, or for a client that sends none, by the path at which it was opened.
    pub fn find(&self, writer: WriterName, id: Option<u64>, path: &str) -> Option<Arc<KeptLease>> {
        self.visit(writer, |files| {
            let (kept, _) = match id {
                Some(id) => files.by_opening.get(&id)?,
                None => files
                    .by_opening
                    .values()
                    .find(|(kept, _)| kept.lease.path().as_str() == path)?,
            };
            Some(kept.clone())
        })
    }

    /// Leaves a lease that has succeeded this one meanwhile.
    pub fn forget(&self, writer: WriterName, kept: &Arc<KeptLease>) {
        let (id, mut writers) = (kept.lease.handle().opening(), self.writers.lock());
        if let Some(files) = writers.get_mut(&writer)
            && (files.by_opening.get(&id)).is_some_and(|(now, _)| Arc::ptr_eq(now, kept))
        {
            files.by_opening.remove(&id);
            if files.by_opening.is_empty() {
                writers.remove(&writer);
            }
        }
    }

    pub fn renew(&self, writer: WriterName) {
        self.visit(writer, |_| Some(()));
    }

    /// Stops renewing for clients that are silent. Their leases then run out, unless another
    /// server hears from them.
    pub fn sweep(&self, now: Instant) {
        self.writers.lock().retain(|_, files| {
            files
                .by_opening
                .retain(|_, (kept, _)| !kept.lease.is_lost());
            !files.by_opening.is_empty() && now.duration_since(files.heard) < SILENT_WRITER_TIMEOUT
        });
        WRITERS.set((MAX_WRITERS - self.room.available_permits()) as i64);
    }

    fn visit<T>(
        &self,
        writer: WriterName,
        look: impl FnOnce(&mut OpenFiles) -> Option<T>,
    ) -> Option<T> {
        let mut writers = self.writers.lock();
        let files = writers.get_mut(&writer)?;
        files.heard = Instant::now();
        look(files)
    }
}
