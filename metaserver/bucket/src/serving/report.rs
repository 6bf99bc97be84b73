//! The figures of the buckets that this server leads.

use std::sync::atomic::Ordering::Relaxed;

use reckonfs_common::{
    protocol::report::{BucketReport, VnodeReport},
    ring::{Ring, VNode},
};

use super::{Hosted, Namespace, bucket::TermState, metrics};
use crate::namespace::{
    BucketMachine,
    tables::values::{Queue, VnodePhase},
};

impl Namespace {
    pub fn count_request(&self, vnode: VNode) {
        metrics::REQUESTS.inc();
        if let Some(requests) = self.requests.get(usize::from(vnode.0)) {
            requests.fetch_add(1, Relaxed);
        }
    }

    pub fn reports(&self, with_vnodes: bool) -> Vec<BucketReport> {
        let map = self.map_cache.cluster_map();
        let buckets = self.buckets.load();
        let led = buckets.values().filter(|hosted| hosted.bucket.is_leading());
        led.filter_map(|Hosted { bucket, .. }| {
            let term = bucket.leadership.borrow().term;
            let term_state = bucket.term_state(term).ok()?;
            let report = |machine: &_| self.report(machine, &term_state, &map.ring, with_vnodes);
            Some(bucket.group.read(|machine, _| report(machine)))
        })
        .collect()
    }

    fn report(
        &self,
        machine: &BucketMachine,
        term_state: &TermState,
        ring: &Ring,
        with_vnodes: bool,
    ) -> BucketReport {
        let delivered = term_state.delivered.lock().clone();
        let undelivered = machine.queues.iter().map(|(queue, ends)| match queue {
            Queue::Outbox(to) => {
                let next = delivered.get(to).copied().unwrap_or_default();
                ends.end.saturating_sub(next.max(ends.start))
            }
            Queue::Unlinked => 0,
        });
        let unlinked = machine.queue(Queue::Unlinked);
        let rm = unlinked.end - unlinked.start;
        let mut report = BucketReport {
            bucket: machine.id,
            term: term_state.term,
            records: 0,
            mv: 0,
            rm,
            handoff: 0,
            requests: 0,
            unsettled: undelivered.sum::<u64>()
                + (machine.locks.len() + machine.open_files.len()) as u64,
            vnodes: Vec::new(),
            finished: Vec::new(),
            is_stalled: term_state.is_stalled(),
            beats: machine.header.beats,
            condemned_bytes: machine.header.condemned.bytes,
        };
        for (&vnode, state) in machine.vnodes.iter() {
            let planned = ring.moves.get(&vnode).filter(|step| step.id > state.since);
            match state.phase {
                VnodePhase::Gone(step) if planned == Some(&step) => {
                    report.finished.push((vnode, step.id))
                }
                VnodePhase::Gone(_) | VnodePhase::Arriving(_) => {}
                VnodePhase::Leaving(_) => report.handoff += 1,
                phase => {
                    let requests = self.requests.get(usize::from(vnode.0));
                    let requests = requests.map_or(0, |requests| requests.load(Relaxed));
                    report.handoff += u64::from(phase != VnodePhase::Owned || planned.is_some());
                    report.records += state.records;
                    report.mv += state.mv;
                    report.requests += requests;
                    if with_vnodes {
                        report.vnodes.push(VnodeReport {
                            vnode,
                            records: state.records,
                            requests,
                        });
                    }
                }
            }
        }
        report
    }
}
