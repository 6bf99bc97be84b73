//! Ends all that was in transit between buckets: virtual nodes, messages and locks.

use reckonfs_common::{
    Result,
    ring::{Move, VNode},
};

use super::plan::Plan;
use crate::{
    backup::Contents,
    namespace::{
        command::Amendment,
        tables::values::{Queue, Settlement, VnodePhase},
    },
};

const CLAIM: u8 = 0;
const DISCLAIM: u8 = 1;
const RESCUE: u8 = 2;
const DELIVER: u8 = 3;
const FORGET: u8 = 4;

pub fn settle(contents: &Contents) -> Result<Plan> {
    let mut plan = Plan::default();
    VNode::all().for_each(|vnode| call_off_handoff(contents, vnode, &mut plan));
    for decided in contents.undelivered()? {
        // Its coordinator has let the record go, and its participant would ignore it.
        if let (Settlement::Replace(record), false) = (decided.settlement, decided.has_lock) {
            let owner = contents.owner(decided.key.vnode);
            plan.add(RESCUE, owner, Amendment::Insert(decided.key, *record));
        }
    }
    for (&from, sender) in &contents.buckets {
        for (&to, receiver) in &contents.buckets {
            for (first, messages) in sender.batches(Queue::Outbox(to))? {
                let deliver = Amendment::Deliver {
                    from,
                    first,
                    messages,
                };
                plan.add(DELIVER, to, deliver);
            }
            let queued = sender.machine.queue(Queue::Outbox(to));
            let (until, next) = (queued.end, receiver.machine.next_message(from));
            if !queued.is_empty() || next > until {
                plan.add(FORGET, from, Amendment::Delivered { to, until, next });
            }
        }
        if !sender.machine.locks.is_empty() {
            plan.add(FORGET, from, Amendment::FreeLocks);
        }
    }
    Ok(plan)
}

fn call_off_handoff(contents: &Contents, vnode: VNode, plan: &mut Plan) {
    // The map's version is above the id of every move so far.
    let (to, id) = (contents.owner(vnode), contents.map.version);
    for (&bucket, found) in &contents.buckets {
        match found.machine.vnodes.get(&vnode).map(|state| state.phase) {
            Some(VnodePhase::Owned) if bucket == to => {}
            _ if bucket == to => plan.add(CLAIM, to, Amendment::Own(vnode, id)),
            None | Some(VnodePhase::Leaving(_) | VnodePhase::Gone(_)) => {}
            Some(_) => {
                plan.add(CLAIM, to, Amendment::Own(vnode, id));
                plan.add(DISCLAIM, bucket, Amendment::Disown(vnode, Move { id, to }));
            }
        }
    }
}
