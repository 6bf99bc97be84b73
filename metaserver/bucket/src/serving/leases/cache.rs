//! This server's cache of directory records, held under leases from the buckets that own them.
//!
//! A call *pins* each entry that it relies on. A revocation is acknowledged once the pins are gone.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use futures::FutureExt;
use parking_lot::Mutex;
use reckonfs_common::{
    ids::{BucketId, InodeId},
    protocol::{namespace::RecordKey, refusal::Routed},
};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::grants::{LEASE, LeaseGrant};
use crate::{
    namespace::{contended, record::Ancestor},
    serving::quotas::enforce::Root,
};

const CAPACITY: usize = 65_536;
/// A lease that no call has used for this many renewals is left to lapse.
const IDLE_RENEWALS: u64 = 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Revocation {
    Record(RecordKey),
    AllFrom(BucketId),
}

pub struct Lease {
    pub owner: BucketId,
    pub grant: LeaseGrant,
    began: Instant,
    /// How long it lasts from then. Every call reads this, so it has no lock.
    nanos: AtomicU64,
    idle_renewals: AtomicU64,
    /// On all its entries. A call may take longer to prepare than an idle lease lasts.
    pins: AtomicUsize,
}

impl Lease {
    /// Counted from when the request was sent, which is before the owner starts counting.
    pub fn extend(&self, asked: Instant) {
        let lasts = (asked + LEASE).saturating_duration_since(self.began);
        self.nanos.fetch_max(lasts.as_nanos() as u64, SeqCst);
    }

    fn expiry(&self) -> Instant {
        self.began + Duration::from_nanos(self.nanos.load(SeqCst))
    }

    fn holds_at(&self, now: Instant) -> bool {
        now < self.expiry()
    }
}

struct CachedAncestor {
    ancestor: Arc<Ancestor>,
    lease: Arc<Lease>,
    asked: Instant,
    pins: AtomicUsize,
    revoked: AtomicBool,
}

/// The fetches of one key that are under way.
#[derive(Default)]
struct Flight {
    first: tokio::sync::Mutex<()>,
    revocations: AtomicU64,
}

#[derive(Default)]
struct CacheState {
    entries: HashMap<u64, Arc<CachedAncestor>>,
    /// Entries that left the cache while pinned, which a revocation must still wait for.
    retired: Vec<Arc<CachedAncestor>>,
    flights: HashMap<u64, Arc<Flight>>,
    leases: HashMap<BucketId, Arc<Lease>>,
}

#[derive(Default)]
pub struct AncestorCache {
    state: Mutex<CacheState>,
    revoking: Notify,
    unpinned: Notify,
}

fn slot(parent: InodeId, name: &str) -> u64 {
    xxh3_64_with_seed(name.as_bytes(), parent.0)
}

impl CacheState {
    fn retire(&mut self, entries: impl IntoIterator<Item = Arc<CachedAncestor>>) {
        self.retired.extend(entries);
        self.retired.retain(|entry| entry.pins.load(SeqCst) > 0);
    }

    fn lease(&mut self, fetched: &Fetched) -> Arc<Lease> {
        let Fetched {
            owner,
            grant,
            asked,
            ..
        } = *fetched;
        let known = self.leases.get(&owner);
        let lease = match known.filter(|lease| lease.grant == grant) {
            Some(lease) => lease.clone(),
            None => Arc::new(Lease {
                owner,
                grant,
                began: asked,
                nanos: AtomicU64::new(0),
                idle_renewals: AtomicU64::new(0),
                pins: AtomicUsize::new(0),
            }),
        };
        lease.extend(asked);
        lease.idle_renewals.store(0, SeqCst);
        self.leases.insert(owner, lease.clone());
        lease
    }
}

impl AncestorCache {
    /// Drops the entries, and says whether every call that used them ended within `patience`.
    pub async fn revoke(&self, revocation: &Revocation, patience: Duration) -> bool {
        let pinned = self.drop_entries(revocation);
        if pinned.is_empty() {
            return true;
        }
        self.revoking.notify_waiters();
        let drained = async {
            loop {
                let unpinned = self.unpinned.notified();
                if pinned.iter().all(|entry| entry.pins.load(SeqCst) == 0) {
                    return;
                }
                unpinned.await;
            }
        };
        tokio::time::timeout(patience, drained).await.is_ok()
    }

    fn drop_entries(&self, revocation: &Revocation) -> Vec<Arc<CachedAncestor>> {
        let concerns = |entry: &CachedAncestor| match revocation {
            Revocation::Record(key) => entry.ancestor.place.key == *key,
            Revocation::AllFrom(owner) => entry.lease.owner == *owner,
        };
        let void = |flight: &Arc<Flight>| _ = flight.revocations.fetch_add(1, SeqCst);
        let mut state = self.state.lock();
        let dropped: Vec<_> = match revocation {
            Revocation::Record(key) => {
                let slot = slot(key.parent, &key.name);
                state.flights.get(&slot).into_iter().for_each(void);
                state.entries.remove(&slot).into_iter().collect()
            }
            Revocation::AllFrom(_) => {
                state.flights.values().for_each(void);
                state
                    .entries
                    .extract_if(|_, entry| concerns(entry))
                    .map(|(_, entry)| entry)
                    .collect()
            }
        };
        state.retire(dropped);
        let pinned = state.retired.iter().filter(|entry| concerns(entry));
        pinned
            .inspect(|entry| entry.revoked.store(true, SeqCst))
            .cloned()
            .collect()
    }

    /// The leases that are worth renewing now.
    pub fn leases_in_use(&self) -> Vec<Arc<Lease>> {
        let state = self.state.lock();
        let in_use = |lease: &&Arc<Lease>| {
            lease.idle_renewals.fetch_add(1, SeqCst) < IDLE_RENEWALS || lease.pins.load(SeqCst) > 0
        };
        state.leases.values().filter(in_use).cloned().collect()
    }
}

/// A directory as its owner sent it, with the lease that came along.
pub struct Fetched {
    pub ancestor: Ancestor,
    pub owner: BucketId,
    pub grant: LeaseGrant,
    pub asked: Instant,
}

/// The entries that one call relies on.
pub struct Pins {
    cache: Arc<AncestorCache>,
    /// When the term began in which the call is served. Older entries are of no use in it, since
    /// their owners may have seen the bucket under another primary, and stopped waiting for them.
    term_began: Instant,
    entries: Vec<Arc<CachedAncestor>>,
}

/// Keeps a flight listed for as long as anyone is on it.
struct FetchTurn {
    cache: Arc<AncestorCache>,
    slot: u64,
    flight: Option<Arc<Flight>>,
}

impl Drop for FetchTurn {
    fn drop(&mut self) {
        let mut state = self.cache.state.lock();
        self.flight = None;
        if state
            .flights
            .get(&self.slot)
            .is_some_and(|flight| Arc::strong_count(flight) == 1)
        {
            state.flights.remove(&self.slot);
        }
    }
}

impl Pins {
    pub fn new(cache: Arc<AncestorCache>, term_began: Instant) -> Self {
        Self {
            cache,
            term_began,
            entries: Vec::new(),
        }
    }

    pub fn cached(&mut self, parent: InodeId, name: &str, now: Instant) -> Option<Arc<Ancestor>> {
        let state = self.cache.state.lock();
        let entry = state.entries.get(&slot(parent, name))?;
        let key = &entry.ancestor.place.key;
        // `memcmp` is slow on an empty string, and every call asks for the root's.
        let is_same = key.parent == parent && key.name.bytes().eq(name.bytes());
        let usable = is_same && entry.lease.holds_at(now);
        if !usable || entry.asked < self.term_began {
            return None;
        }
        if entry.lease.idle_renewals.load(SeqCst) > 0 {
            entry.lease.idle_renewals.store(0, SeqCst);
        }
        entry.lease.pins.fetch_add(1, SeqCst);
        entry.pins.fetch_add(1, SeqCst);
        self.entries.push(entry.clone());
        Some(entry.ancestor.clone())
    }

    /// Pins the directory at `key`. If `fetch` finds none, its `Missing` is returned.
    pub async fn fetch<Missing>(
        &mut self,
        key: &RecordKey,
        fetch: impl Future<Output = Routed<Result<Fetched, Missing>>>,
    ) -> Routed<Result<Arc<Ancestor>, Missing>> {
        let slot = slot(key.parent, &key.name);
        let mut seat = FetchTurn {
            cache: self.cache.clone(),
            slot,
            flight: None,
        };
        let flight = self
            .cache
            .state
            .lock()
            .flights
            .entry(slot)
            .or_default()
            .clone();
        let flight = seat.flight.insert(flight);
        let first = flight.first.try_lock().ok();
        if first.is_none() {
            self.unless_revoked(flight.first.lock().map(|_| Ok(())))
                .await?;
        }
        if let Some(ancestor) = self.cached(key.parent, &key.name, Instant::now()) {
            return Ok(Ok(ancestor));
        }
        let revocations = flight.revocations.load(SeqCst);
        let fetched = match self.unless_revoked(fetch).await? {
            Ok(fetched) => fetched,
            Err(missing) => return Ok(Err(missing)),
        };
        {
            let mut state = self.cache.state.lock();
            // A revocation overtook the reply, which may therefore be stale.
            if flight.revocations.load(SeqCst) != revocations {
                return Err(contended());
            }
            let entry = CachedAncestor {
                lease: state.lease(&fetched),
                asked: fetched.asked,
                ancestor: Arc::new(fetched.ancestor),
                pins: AtomicUsize::new(0),
                revoked: AtomicBool::new(false),
            };
            let mut evicted = Vec::new();
            if state.entries.len() >= CAPACITY {
                let unlucky = rand::random::<u64>() % 4;
                let share = state.entries.extract_if(|slot, _| slot % 4 == unlucky);
                evicted.extend(share.map(|(_, entry)| entry));
            }
            evicted.extend(state.entries.insert(slot, Arc::new(entry)));
            state.retire(evicted);
        }
        self.cached(key.parent, &key.name, Instant::now())
            .map(Ok)
            .ok_or_else(contended)
    }

    /// The quota roots among the pinned directories, each as often as it was pinned.
    pub fn quota_roots(&self) -> Vec<Root> {
        let ancestors = self.entries.iter().map(|entry| &entry.ancestor);
        let roots = ancestors.filter(|it| it.limits.are_set());
        roots.map(|it| (it.id, Some(it.limits))).collect()
    }

    /// When the first of their leases lapses, unless it is renewed.
    pub fn expiry(&self) -> Option<Instant> {
        self.entries.iter().map(|entry| entry.lease.expiry()).min()
    }

    /// Fails if a lease has lapsed, so that what was pinned may have changed.
    pub fn check_leases(&self) -> Routed<()> {
        let now = Instant::now();
        let held = self.entries.iter().all(|entry| entry.lease.holds_at(now));
        held.then_some(()).ok_or_else(contended)
    }

    /// Gives up on `work` if somebody waits for these pins. Since every wait of a call passes
    /// through here until it proposes, two directory changes never wait for each other.
    pub async fn unless_revoked<T>(&self, work: impl Future<Output = Routed<T>>) -> Routed<T> {
        let revoked = async {
            loop {
                let revoking = self.cache.revoking.notified();
                if self.entries.iter().any(|entry| entry.revoked.load(SeqCst)) {
                    return;
                }
                revoking.await;
            }
        };
        tokio::select! {
            biased;
            result = work => result,
            () = revoked => Err(contended()),
        }
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        for entry in &self.entries {
            entry.lease.pins.fetch_sub(1, SeqCst);
            if entry.pins.fetch_sub(1, SeqCst) == 1 && entry.revoked.load(SeqCst) {
                self.cache.unpinned.notify_waiters();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use reckonfs_common::{ids::NodeId, protocol::namespace::Place, ring::Layout};

    use super::*;
    use crate::{
        namespace::{
            access::Permissions,
            record::{DirectoryInfo, ROOT_ID, root_key},
            tables::values::HolderId,
        },
        serving::leases::grants::Grants,
    };

    #[tokio::test]
    async fn a_lease_is_renewed_for_as_long_as_a_call_pins_it() {
        let (cache, key) = (Arc::<AncestorCache>::default(), root_key());
        let (node, run) = (NodeId(1), 1);
        let grant = Grants::new(1)
            .leases
            .lock()
            .grant(HolderId { node, run }, &key);
        let ancestor = Ancestor {
            id: ROOT_ID,
            place: Place { key, moves: 0 },
            permissions: Permissions::of_superuser(String::new(), 0),
            directory_info: DirectoryInfo::fixed(Layout::ROOT),
            roots: Vec::new(),
            limits: Default::default(),
            replication: Default::default(),
        };
        let fetched = Fetched {
            ancestor,
            owner: BucketId(1),
            grant: grant.unwrap(),
            asked: Instant::now() + 100 * LEASE,
        };
        let mut pins = Pins::new(cache.clone(), Instant::now());
        let fetch = async { Ok(Ok::<_, ()>(fetched)) };
        pins.fetch(&root_key(), fetch).await.unwrap().unwrap();
        assert!((0..2 * IDLE_RENEWALS).all(|_| cache.leases_in_use().len() == 1));
        drop(pins);
        assert!(cache.leases_in_use().is_empty());
    }
}
