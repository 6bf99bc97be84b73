//! The figures of the buckets that this server leads.

use std::sync::atomic::Ordering::Relaxed;

use reckonfs_common::{
    protocol::report::{BucketReport, VnodeReport},
    ring::{Ring, VNode},
};

use super::{Namespace, metrics};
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
        led.map(|hosted| {
            let term = hosted.bucket.leadership.borrow().term;
            let bucket = &hosted.bucket;
            BucketReport {
                is_stalled: bucket
                    .term_state(term)
                    .is_ok_and(|term_state| term_state.is_stalled()),
                ..(bucket.group)
                    .read(|machine, _| self.report(machine, term, &map.ring, with_vnodes))
            }
        })
        .collect()
    }

    fn report(
        &self,
        machine: &BucketMachine,
        term: u64,
        ring: &Ring,
        with_vnodes: bool,
    ) -> BucketReport {
        let queued = machine
            .queues
            .values()
            .map(|ends| ends.end - ends.start)
            .sum::<u64>();
        let unlinked = machine.queue(Queue::Unlinked);
        let rm = unlinked.end - unlinked.start;
        let mut report = BucketReport {
            bucket: machine.id,
            term,
            records: 0,
            mv: 0,
            rm,
            handoff: 0,
            requests: 0,
            unsettled: queued - rm + (machine.locks.len() + machine.open_files.len()) as u64,
            vnodes: Vec::new(),
            finished: Vec::new(),
            is_stalled: false,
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
