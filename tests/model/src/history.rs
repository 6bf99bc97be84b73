//! Records overlapping calls, and searches for one order that explains their answers.

use std::{
    sync::atomic::{AtomicI64, Ordering::SeqCst},
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use reckonfs_client::{Client, ErrorKind};

use super::{Answer, Dice, Op, Tree, User};

const SEARCH_LIMIT: Duration = Duration::from_secs(90);

#[derive(Clone, Debug)]
struct Namespace;

impl Model for Namespace {
    type State = Tree;
    /// With no answer if the outcome is unknown.
    type Op = (User, Op, Option<Answer>);
    type Metadata = ();

    fn init() -> Tree {
        Tree::default()
    }

    fn step(tree: &Tree, (user, op, answer): &Self::Op) -> (bool, Tree) {
        let mut tree = tree.clone();
        let expected = tree.apply(*user, op);
        (
            answer.as_ref().is_none_or(|answer| *answer == expected),
            tree,
        )
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Linearizable,
    NotLinearizable,
    OutOfTime,
}

/// Starts from an empty namespace, so it must hold every change to the paths that it touches.
#[derive(Default)]
pub struct History {
    expects_full_disks: bool,
    has_puts: bool,
    clock: AtomicI64,
    calls: Mutex<Vec<Operation<Namespace>>>,
}

impl History {
    pub fn among_full_disks() -> Self {
        Self {
            expects_full_disks: true,
            ..Self::default()
        }
    }

    /// Lets a race make puts, which 0.1.0 lacks.
    pub fn with_puts(self) -> Self {
        let has_puts = true;
        Self { has_puts, ..self }
    }

    /// Makes the call, and records it.
    pub async fn perform(&self, user: User, client: &Client, op: Op) -> Answer {
        let began = self.now();
        let answer = op.perform(client).await;
        self.record(began, user, op, answer.clone());
        answer
    }

    pub fn now(&self) -> i64 {
        self.clock.fetch_add(1, SeqCst)
    }

    /// Records a call that began at `began` and ends now.
    pub fn record(&self, began: i64, user: User, op: Op, answer: Answer) {
        let (return_time, answer) = match answer {
            // It had no effect, which the calls around it will show if it is untrue.
            Err(ErrorKind::Unavailable) => return,
            Err(ErrorKind::StorageFull) if self.expects_full_disks => return,
            // It may take effect at any later time; after all others is the same as never.
            Err(ErrorKind::OutcomeUnknown) if !op.is_read() => (i64::MAX, None),
            answer => (self.now(), Some(answer)),
        };
        self.calls.lock().push(Operation {
            client_id: None,
            call_time: began,
            return_time,
            op: (user, op, answer),
            metadata: None,
        });
    }

    /// The calls that were answered.
    pub fn answered(&self) -> usize {
        self.calls
            .lock()
            .iter()
            .filter(|call| call.op.2.is_some())
            .count()
    }

    pub fn verdict(&self) -> Verdict {
        match check_operations_timeout::<Namespace>(&self.calls.lock(), SEARCH_LIMIT) {
            CheckResult::Ok => Verdict::Linearizable,
            CheckResult::Illegal => Verdict::NotLinearizable,
            CheckResult::Unknown => Verdict::OutOfTime,
        }
    }

    /// Panics with the calls, one to a line, unless they are linearizable.
    pub fn assert_linearizable(&self) {
        assert_eq!(self.verdict(), Verdict::Linearizable, "\n{}", self.lines());
    }

    pub fn lines(&self) -> String {
        let line = |call: &Operation<Namespace>| {
            let (user, op, answer) = &call.op;
            format!(
                "{}..{} {} {op:?} -> {answer:?}\n",
                call.call_time, call.return_time, user.name
            )
        };
        self.calls.lock().iter().map(line).collect()
    }
}

/// Has all clients make random atomic calls at once, on a few names below the new directory `top`.
/// The first client must be the superuser's.
pub async fn race(clients: &[(User, Client)], top: &str, seed: u64, calls_each: usize) -> History {
    race_into(History::default(), clients, top, seed, calls_each).await
}

/// As [`race`], with an empty `history` of the caller's making.
pub async fn race_into(
    history: History,
    clients: &[(User, Client)],
    top: &str,
    seed: u64,
    calls_each: usize,
) -> History {
    for op in [
        Op::Mkdir {
            path: top.to_owned(),
            stripes: None,
        },
        Op::Chmod {
            path: top.to_owned(),
            mode: 0o777,
        },
    ] {
        let _ = history.perform(User::ADMIN, &clients[0].1, op).await;
    }
    let workers = (0..).zip(clients).map(async |(index, (user, client))| {
        let mut dice = Dice::new(seed.wrapping_mul(100).wrapping_add(index));
        for _ in 0..calls_each {
            let op = match history.has_puts {
                true => dice.atomic_op_or_put(top),
                false => dice.atomic_op(top),
            };
            let _ = history.perform(*user, client, op).await;
        }
    });
    join_all(workers).await;
    history
}
