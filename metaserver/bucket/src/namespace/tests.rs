//! Late and repeated commands, in orders that a real network seldom produces.

use std::sync::Arc;

use reckonfs_common::{
    identity::Identity,
    level::Since,
    placement::ledger::{BlockState, PAGE_IDS},
    protocol::namespace::CallId,
    ring::{Layout, Move},
};
use reckonfs_kit::fuzz;
use reckonfs_replication::MemoryStore;

use super::{
    access::Caller,
    command::{Amendment, Amendments, Guard, Held, Import, Site},
    ops::{handoff::Part, memos},
    record::{Record, root_key},
    tables::{
        keys,
        values::{Message, VnodePhase},
    },
    *,
};

const TERM: u64 = 1;

struct TestBucket(BucketMachine, MemoryStore);

impl TestBucket {
    fn new(id: u16, vnodes: Vec<VNode>) -> Self {
        let store = MemoryStore::default();
        let mut replica = Self(BucketMachine::load(BucketId(id), &store).unwrap(), store);
        let superuser = "root".to_owned();
        replica
            .apply(Command::Found {
                vnodes,
                superuser,
                now: 0,
            })
            .unwrap();
        replica
    }

    fn with_root(id: u16) -> Self {
        let names = ["f", "a", "b", "from", "to"].into_iter();
        Self::new(
            id,
            names
                .map(|name| Layout::ROOT.place(name))
                .chain([VNode::ROOT])
                .collect(),
        )
    }

    /// Reloads after every command, so that nothing can rest on memory alone.
    fn apply(&mut self, command: Command) -> Routed<Outcome> {
        let outcome = self.0.apply(&mut self.1, TERM, command).unwrap();
        self.0.save(&mut self.1).unwrap();
        self.0 = BucketMachine::load(self.0.id, &self.1).unwrap();
        outcome
    }

    fn command(&mut self, command: TermCommand) -> Outcome {
        self.apply(Command::InTerm {
            term: TERM,
            command,
        })
        .unwrap()
    }

    fn site(&self, name: &str) -> Site {
        let root = self
            .record(&root_key())
            .unwrap()
            .ancestor(&root_key())
            .unwrap();
        Site {
            key: root.child_key(name),
            parent: Some(Arc::new(root)),
        }
    }

    fn record(&self, key: &RecordKey) -> Option<Record> {
        BucketMachine::record(&self.1, key).unwrap()
    }

    fn call(&self, sequence: u64, operation: Operation) -> Command {
        let identity = Arc::new(Identity {
            name: "root".into(),
            groups: Vec::new(),
        });
        Command::Call(Box::new(Call {
            floor: 0,
            id: CallId {
                relayed: false,
                slot: [0; 12],
                sequence,
            },
            vnode: VNode::ROOT,
            guard: Guard {
                term: TERM,
                fence: self.0.header.fence,
            },
            caller: Caller {
                identity,
                superuser: true,
            },
            now: 1,
            operation,
        }))
    }

    fn create(&self, sequence: u64, name: &str, block: Option<BlockId>) -> Command {
        let (site, writer) = (self.site(name), block.map(|_| 7));
        let create = Operation::Create {
            site,
            mode: 0,
            block_size: 1,
            overwrite: false,
            writer,
            block,
            inline: None,
        };
        self.call(sequence, create)
    }

    fn delivery(&self, to: &Self) -> Command {
        let messages = self
            .0
            .peek::<Message>(&self.1, Queue::Outbox(to.0.id), 0, 9)
            .unwrap();
        Command::Deliver {
            from: self.0.id,
            first: 0,
            messages,
        }
    }
}

/// A rename of `/from` to `/to` that has taken its lock, and its undecided call.
fn locked_rename() -> (TestBucket, TestBucket, Command, Command) {
    let (mut coordinator, mut participant) = (TestBucket::with_root(1), TestBucket::with_root(2));
    coordinator
        .apply(coordinator.create(0, "from", None))
        .unwrap();
    let transaction = TransactionId {
        coordinator: BucketId(1),
        term: TERM,
        serial: 0,
    };
    let (site, to) = (coordinator.site("from"), coordinator.site("to"));
    let lock = Command::Lock {
        key: to.key.clone(),
        transaction,
    };
    participant.apply(lock.clone()).unwrap();
    let held = Some((
        Held {
            bucket: BucketId(2),
            transaction,
        },
        None,
    ));
    let rename = Operation::Rename {
        site,
        revoked: None,
        to,
        lock: held,
        overwrite: false,
    };
    let decision = coordinator.call(1, rename);
    (coordinator, participant, lock, decision)
}

#[test]
fn an_abort_and_a_decision_agree_in_either_order() {
    for decided_first in [true, false] {
        let (mut coordinator, mut participant, lock, decision) = locked_rename();
        let Command::Lock { key, transaction } = lock else {
            unreachable!()
        };
        let abort = Command::Abort {
            participant: BucketId(2),
            key: key.clone(),
            transaction,
        };
        let mut commands = [abort, decision];
        commands.rotate_left(usize::from(decided_first));
        for command in commands {
            let _ = coordinator.apply(command);
        }
        participant
            .apply(coordinator.delivery(&participant))
            .unwrap();
        assert_eq!(participant.record(&key).is_some(), decided_first);
        assert_eq!(
            coordinator.record(&coordinator.site("from").key).is_none(),
            decided_first
        );
        assert!(participant.0.locks.is_empty());
    }
}

#[test]
fn a_late_lock_and_a_repeated_delivery_do_not_bring_a_file_back() {
    let (mut coordinator, mut participant, lock, decision) = locked_rename();
    coordinator.apply(decision).unwrap();
    let (delivery, key) = (
        coordinator.delivery(&participant),
        participant.site("to").key,
    );
    for command in [
        delivery.clone(),
        Command::Reap(vec![key.clone()]),
        lock,
        delivery,
    ] {
        participant.apply(command).unwrap();
    }
    assert!(participant.record(&key).is_none());
}

#[test]
fn an_answer_is_kept_through_the_next_period_and_then_a_stale_call_is_void() {
    let mut replica = TestBucket::with_root(1);
    let create = replica.create(0, "f", None);
    replica.apply(create.clone()).unwrap();
    replica
        .apply(Command::Reap(vec![replica.site("f").key]))
        .unwrap();
    for kept in [true, false] {
        replica.command(TermCommand::NextPeriod);
        replica.apply(Command::Expire { from: Vec::new() }).unwrap();
        match replica.apply(create.clone()) {
            Ok(Outcome::Repeated(Answer::Done)) => assert!(kept),
            Err(Refusal::Busy(_)) => assert!(!kept),
            other => panic!("{other:?}"),
        }
    }
    assert!(replica.record(&replica.site("f").key).is_none());
}

#[test]
fn a_block_id_is_given_once_and_a_reader_gets_only_changed_pages() {
    let mut replica = TestBucket::with_root(1);
    let [first, second] = [0, PAGE_IDS].map(|sequence| BlockId::new(0, BucketId(1), sequence));
    replica.apply(replica.create(0, "a", Some(first))).unwrap();
    replica
        .apply(Command::Reap(vec![replica.site("a").key]))
        .unwrap();
    assert!(replica.apply(replica.create(1, "b", Some(first))).is_err());
    let seen = replica
        .0
        .ledger_changes(&replica.1, 0, BlockId(0), None)
        .unwrap();
    assert_eq!(seen.pages[0].state(first), BlockState::Dead);

    let create = replica.create(1, "b", Some(second));
    replica
        .0
        .apply(&mut replica.1, TERM, create)
        .unwrap()
        .unwrap();
    replica.0.save(&mut replica.1).unwrap();
    let reloaded = BucketMachine::load(BucketId(1), &replica.1).unwrap();
    for machine in [&replica.0, &reloaded] {
        let news = machine
            .ledger_changes(&replica.1, seen.version, BlockId(0), None)
            .unwrap();
        assert!(news.pages.iter().map(|page| page.first).eq([second]));
    }
}

#[test]
fn late_copies_and_stale_maps_cannot_undo_a_handoff() {
    let (mut source, mut target) = (TestBucket::with_root(1), TestBucket::new(2, Vec::new()));
    source.apply(source.create(0, "f", None)).unwrap();
    let key = source.site("f").key;
    let (vnode, step) = (
        key.vnode,
        Move {
            id: 5,
            to: BucketId(2),
        },
    );
    let import = |source: &TestBucket, part, count, activate| {
        let (records, _) = BucketMachine::export(&source.1, part, &[vnode], None).unwrap();
        let (stamp, arrivals) = ((TERM, count), vec![(vnode, step.id)]);
        Command::Import(Import {
            stamp,
            arrivals,
            records,
            activate,
            memos: Vec::new(),
        })
    };
    source.command(TermCommand::BeginHandoff(vec![(vnode, step)]));
    let bulk = import(&source, Part::Everything, 1, false);
    target.apply(bulk.clone()).unwrap();
    source.apply(Command::Reap(vec![key.clone()])).unwrap();
    source.command(TermCommand::Freeze(vec![vnode]));
    assert!(source.0.serves(vnode).is_err() && target.0.serves(vnode).is_err());

    for activate in [false, true] {
        target
            .apply(import(&source, Part::ChangedSinceCopy, 2, activate))
            .unwrap();
        let _ = target.apply(bulk.clone());
        assert!(target.record(&key).is_none());
    }
    target.command(TermCommand::BeginHandoff(vec![(
        vnode,
        Move {
            id: 4,
            to: BucketId(3),
        },
    )]));
    assert_eq!(target.0.vnodes[&vnode].phase, VnodePhase::Owned);
}

#[test]
fn an_answer_travels_with_its_virtual_node() {
    let (mut source, mut target) = (TestBucket::with_root(1), TestBucket::new(2, Vec::new()));
    let create = source.create(0, "f", None);
    source.apply(create.clone()).unwrap();
    let mut import = Import {
        arrivals: vec![(VNode::ROOT, 1)],
        activate: true,
        ..Import::default()
    };
    for prefix in memos::prefixes(&[VNode::ROOT]) {
        let end = reckonfs_replication::prefix_end(&prefix);
        memos::read_page(&source.1, &prefix, &end, &mut import.memos).unwrap();
    }
    target.apply(Command::Import(import)).unwrap();
    assert!(matches!(
        target.apply(create),
        Ok(Outcome::Repeated(Answer::Done))
    ));
}

#[test]
fn a_virtual_node_is_frozen_only_once_its_locks_are_settled() {
    let (mut coordinator, mut participant, _, decision) = locked_rename();
    let vnodes = vec![participant.site("to").key.vnode];
    participant.command(TermCommand::BeginHandoff(vec![(
        vnodes[0],
        Move {
            id: 1,
            to: BucketId(3),
        },
    )]));
    assert!(matches!(
        participant.command(TermCommand::Freeze(vnodes.clone())),
        Outcome::Unfinished
    ));
    coordinator.apply(decision).unwrap();
    participant
        .apply(coordinator.delivery(&participant))
        .unwrap();
    assert!(matches!(
        participant.command(TermCommand::Freeze(vnodes.clone())),
        Outcome::Done
    ));
    let (tail, _) =
        BucketMachine::export(&participant.1, Part::ChangedSinceCopy, &vnodes, None).unwrap();
    assert!(matches!(&tail[..], [(key, Some(_))] if key.name == "to"));
}

#[test]
fn fuzz_record() {
    let mut samples = [fuzz::samples::<Command>(), fuzz::samples::<Record>()].concat();
    samples.push(keys::record(Table::Records, &root_key()));
    fuzz::run(samples, |bytes| {
        let decoded = [
            keys::parse_record(bytes).is_ok(),
            codec::decode::<Record>(bytes).is_ok(),
            fuzz::round_trips::<Record>(bytes),
            fuzz::round_trips::<Command>(bytes),
        ];
        decoded.contains(&true)
    });
}

#[test]
fn a_ledger_hears_a_sender_that_reuses_its_numbers_but_not_a_repeat() {
    let mut issuer = TestBucket::with_root(1);
    let [one, other] = [0, 1].map(|index| BlockId::new(0, BucketId(1), index));
    let mut kill = |block| {
        let delivery = Command::Deliver {
            from: BucketId(2),
            first: 0,
            messages: vec![Message::Blocks(vec![block], BlockState::Dead)],
        };
        issuer.apply(delivery).unwrap();
        let state = BucketMachine::block_state(&issuer.1, block).unwrap();
        assert_eq!(state, BlockState::Dead);
        issuer.0.header.ledger_version
    };
    assert_eq!(kill(one), kill(one));
    kill(other);
}

#[test]
fn a_block_that_a_recovery_has_kept_gets_a_whole_delay_when_it_is_condemned_again() {
    let (mut bucket, block) = (TestBucket::with_root(1), BlockId::new(0, BucketId(1), 9));
    let amend = |amendment| {
        let list = vec![amendment];
        Command::Amend(
            Since,
            Amendments {
                list,
                ..Amendments::default()
            },
        )
    };
    for command in [
        Command::Beat(Since),
        amend(Amendment::Condemn(block)),
        amend(Amendment::Keep(block, BlockState::Live)),
        Command::Beat(Since),
        amend(Amendment::Condemn(block)),
    ] {
        bucket.apply(command).unwrap();
    }
    for (before, state) in [(2, BlockState::Live), (3, BlockState::Dead)] {
        bucket
            .apply(Command::Reclaim {
                since: Since,
                before,
            })
            .unwrap();
        assert_eq!(BucketMachine::block_state(&bucket.1, block), Ok(state));
    }
    assert_eq!(bucket.0.header.condemned.pardons, 0);
}
