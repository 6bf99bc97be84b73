//! Has a busy server's groups commit in step. An entry costs far more than a command in it, and
//! entries that leave together share their packets and fsyncs, as do the replies to their callers.
//!
//! This only ever delays an entry, by a bounded time, so no promise rests on it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

/// With fewer commands under way than this, no entry waits for another.
const CROWD: usize = 8;
/// A group that takes longer, perhaps for want of a majority, holds the others up no more.
const LONGEST_ROUND: Duration = Duration::from_millis(15);
/// After a round, the next waits for this share of its direct callers to come back.
const RETURNING_PERCENT: usize = 85;
/// But not for longer than this, or than the round took.
const LONGEST_GATHERING: Duration = Duration::from_millis(4);

pub struct Rounds {
    current: Mutex<Round>,
    changed: Notify,
}

struct Round {
    number: u64,
    began: Instant,
    /// Groups whose entries are in flight.
    seats: usize,
    /// The commands that it carries.
    carried: usize,
    /// The commands that have come since it began.
    waiting: usize,
    /// Of those two kinds, the ones that are [steps](crate::Machine::is_step).
    carried_steps: usize,
    waiting_steps: usize,
    /// When it ended, and how many commands are worth waiting for since.
    ended: Option<(Instant, usize)>,
}

impl Round {
    /// When the next may begin.
    fn over(&self) -> Instant {
        match self.ended {
            _ if self.carried + self.waiting < CROWD => self.began,
            None => self.began + LONGEST_ROUND,
            Some((ended, expected)) if self.waiting < expected => {
                ended + (ended - self.began).min(LONGEST_GATHERING)
            }
            Some((ended, _)) => ended,
        }
    }
}

impl Default for Rounds {
    fn default() -> Self {
        let now = Instant::now();
        let first = Round {
            number: 0,
            began: now,
            seats: 0,
            carried: 0,
            waiting: 0,
            carried_steps: 0,
            waiting_steps: 0,
            ended: Some((now, 0)),
        };
        Self {
            current: Mutex::new(first),
            changed: Notify::new(),
        }
    }
}

impl Rounds {
    pub fn note_command(&self, is_step: bool) {
        let mut round = self.current.lock();
        round.waiting += 1;
        round.waiting_steps += usize::from(is_step);
        if round
            .ended
            .is_some_and(|(_, expected)| round.waiting == expected)
        {
            self.changed.notify_waiters();
        }
    }

    /// Waits for the next round, which lasts until its seats are dropped.
    pub async fn join(&self) -> RoundTurn<'_> {
        let missed = self.current.lock().number;
        loop {
            let changed = self.changed.notified();
            let over = {
                let (mut round, now) = (self.current.lock(), Instant::now());
                if round.number == missed && now >= round.over() {
                    *round = Round {
                        number: missed + 1,
                        began: now,
                        seats: 0,
                        carried: round.waiting,
                        waiting: 0,
                        carried_steps: round.waiting_steps,
                        waiting_steps: 0,
                        ended: None,
                    };
                    self.changed.notify_waiters();
                }
                if round.number > missed {
                    round.seats += 1;
                    return RoundTurn(self, round.number);
                }
                round.over()
            };
            let _ = timeout_at(over, changed).await;
        }
    }
}

pub struct RoundTurn<'a>(&'a Rounds, u64);

impl Drop for RoundTurn<'_> {
    fn drop(&mut self) {
        let Self(rounds, number) = *self;
        let mut round = rounds.current.lock();
        if round.number == number {
            round.seats -= 1;
            if round.seats == 0 {
                let steps = round.carried_steps + round.waiting_steps;
                let expected = (round.carried + round.waiting - steps) * RETURNING_PERCENT / 100;
                round.ended = Some((Instant::now(), expected));
                rounds.changed.notify_waiters();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_few_commands_never_wait() {
        let rounds = Rounds::default();
        let join = |_| {
            rounds.note_command(false);
            rounds.join().now_or_never()
        };
        let seats: Vec<_> = (0..100).map(join).collect();
        assert!(seats.iter().all(Option::is_some));
    }

    #[tokio::test]
    async fn nobody_waits_for_the_callers_of_steps() {
        let rounds = Rounds::default();
        for _ in 0..100 {
            (0..CROWD).for_each(|_| rounds.note_command(true));
            assert!(rounds.join().now_or_never().is_some());
        }
    }

    #[tokio::test]
    async fn a_crowd_waits_for_the_round_but_not_for_a_stuck_group() {
        let rounds = Rounds::default();
        (0..CROWD).for_each(|_| rounds.note_command(false));
        let before = Instant::now();
        let stuck = rounds.join().await;
        let next = rounds.join().await;
        assert!(before.elapsed() >= LONGEST_ROUND && next.1 > stuck.1);
        drop(stuck);
        assert_eq!(rounds.current.lock().seats, 1);
    }
}
