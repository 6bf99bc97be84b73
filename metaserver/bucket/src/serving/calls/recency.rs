//! Tells whether the sender of a change still waits for it, however long the network held it.
//!
//! A request says how long its sender will wait, but not when it was sent. A connection keeps its
//! order, though, so every request was sent after the last word of this server that the client is
//! known to have heard: at first the handshake. When that is too long ago, the call is sent back
//! for a ticket, and its return shows that the client heard that too.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reckonfs_common::{
    failpoint,
    ids::BucketId,
    level::Level,
    protocol::namespace::{Attempt, CallId, RETRY_WINDOW, Ticket},
};

/// A ticket's number has a stamp in its high bits, and the bucket's period in these.
const PERIOD_BITS: u32 = 24;
const PERIOD_MASK: u64 = (1 << PERIOD_BITS) - 1;
/// The return of any one of them speaks for all the calls behind it.
const REMEMBERED_CALLS: usize = 64;
/// After this, a call that has not returned makes room for another.
const RETURN_WAIT: Duration = Duration::from_secs(1);

/// Of one connection.
pub struct Recency {
    greeted: Instant,
    /// Stamps count milliseconds from this, so that those of another connection mean nothing here.
    first_stamp: u64,
    state: Mutex<RecencyState>,
}

struct RecencyState {
    heard: Instant,
    /// For a 0.1.0 client: when the last call came of those that followed `heard` with no pause.
    unbroken: Option<Instant>,
    /// First attempts show no ticket when they return, and are known by their ids.
    sent_back: VecDeque<(CallId, Instant)>,
}

/// One copy of a call.
pub struct CallArrival {
    recency: Arc<Recency>,
    call: CallId,
    attempt: Attempt,
    /// Its sender waits at least until then. `None` if too little of that time is certain.
    awaited_until: Option<Instant>,
}

impl Recency {
    /// `greeted` is from before the handshake was answered.
    pub fn new(greeted: Instant, client: Level) -> Arc<Self> {
        Arc::new(Self {
            greeted,
            first_stamp: rand::random(),
            state: Mutex::new(RecencyState {
                heard: greeted,
                unbroken: (client == Level::FIRST).then_some(greeted),
                sent_back: VecDeque::new(),
            }),
        })
    }

    /// Calls must be noted in the order in which they came.
    pub fn note(
        self: &Arc<Self>,
        call: CallId,
        attempt: Attempt,
        timeout: Duration,
    ) -> CallArrival {
        let (now, timeout) = (Instant::now(), timeout.min(RETRY_WINDOW));
        let mut state = self.state.lock();
        let sent_back = match attempt {
            // It is sent again as the only copy only if the last one was answered.
            Attempt::Only => {
                let known = state.sent_back.iter().position(|&(id, _)| id == call);
                known.and_then(|index| Some(state.sent_back.remove(index)?.1))
            }
            Attempt::Repeat(ticket) => ticket.and_then(|ticket| self.issued(ticket, now)),
        };
        state.heard = state.heard.max(sent_back.unwrap_or(self.greeted));
        let sent = match failpoint::enabled("skip-recency-check") {
            true => now,
            false => state.sent_after(now, timeout),
        };
        // Unless it has just been back, a call that would soon run out is renewed before any work.
        let has_time = sent_back.is_some() || now < sent + timeout / 2;
        CallArrival {
            recency: self.clone(),
            call,
            attempt,
            awaited_until: has_time.then_some(sent + timeout),
        }
    }

    fn stamp(&self, now: Instant) -> u64 {
        let millis = (now - self.greeted).as_millis() as u64;
        self.first_stamp.wrapping_add(millis) << PERIOD_BITS
    }

    fn issued(&self, ticket: Ticket, now: Instant) -> Option<Instant> {
        let stamp = ticket.number & !PERIOD_MASK;
        let millis = stamp.wrapping_sub(self.stamp(self.greeted)) >> PERIOD_BITS;
        let issued = self.greeted.checked_add(Duration::from_millis(millis));
        issued.filter(|&issued| issued <= now)
    }
}

impl RecencyState {
    /// A 0.1.0 server never sent a first attempt back, so its clients are spared that while their
    /// calls keep coming, which they do not through a network that holds them. The trust ends
    /// within [`RETRY_WINDOW`] of `heard`, so no call outlives the answer to its repeat.
    fn sent_after(&mut self, now: Instant, timeout: Duration) -> Instant {
        let Some(unbroken) = &mut self.unbroken else {
            return self.heard;
        };
        let last = self.heard.max(*unbroken);
        if now < last + timeout / 2 {
            *unbroken = now;
        }
        last.min(self.heard + (RETRY_WINDOW - timeout))
    }
}

impl CallArrival {
    pub fn is_awaited(&self) -> bool {
        self.awaited_until
            .is_some_and(|until| Instant::now() < until)
    }

    /// Whether the call may be prepared in this period of the bucket. Any answer to an earlier
    /// copy is then still kept.
    pub fn is_current(&self, bucket: BucketId, period: u64) -> bool {
        let fits =
            |shown: Ticket| shown.bucket == bucket && (shown.number ^ period) & PERIOD_MASK == 0;
        let has_ticket = match self.attempt {
            Attempt::Only => true,
            Attempt::Repeat(shown) => shown.is_some_and(fits),
        };
        has_ticket && self.is_awaited()
    }

    pub fn send_back(&self, bucket: BucketId, period: u64) -> Ticket {
        let now = Instant::now();
        if self.attempt == Attempt::Only {
            let sent_back = &mut self.recency.state.lock().sent_back;
            if sent_back.len() == REMEMBERED_CALLS {
                sent_back.pop_front_if(|(_, at)| now - *at > RETURN_WAIT);
            }
            if sent_back.len() < REMEMBERED_CALLS {
                sent_back.push_back((self.call, now));
            }
        }
        let number = self.recency.stamp(now) | period & PERIOD_MASK;
        Ticket { bucket, number }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUCKET: BucketId = BucketId(1);
    const TIMEOUT: Duration = Duration::from_secs(2);

    fn call(sequence: u64) -> CallId {
        let slot = [0; 12];
        CallId {
            slot,
            sequence,
            relayed: false,
        }
    }

    fn long_silent() -> Arc<Recency> {
        Recency::new(Instant::now() - 2 * TIMEOUT, Level::FIRST)
    }

    #[test]
    fn a_new_connection_needs_no_ticket() {
        let arrival =
            Recency::new(Instant::now(), Level::NEWEST).note(call(0), Attempt::Only, TIMEOUT);
        assert!(arrival.is_current(BUCKET, 7));
    }

    #[test]
    fn an_old_client_is_trusted_only_while_its_calls_keep_coming_and_answers_are_kept() {
        let heard = Instant::now();
        let last_timely = |client, gap: Duration| {
            let recency = Recency::new(heard, client);
            let arrivals = (1..1000).map(|count| heard + gap * count);
            let timely = arrivals
                .filter(|&now| now < recency.state.lock().sent_after(now, TIMEOUT) + TIMEOUT / 2);
            timely.max().map(|now| now - heard)
        };
        let trusted = last_timely(Level::FIRST, TIMEOUT / 4).unwrap();
        assert!((RETRY_WINDOW - TIMEOUT..RETRY_WINDOW).contains(&trusted));
        assert_eq!(last_timely(Level::FIRST, TIMEOUT), None);
        assert_eq!(last_timely(Level::NEWEST, TIMEOUT / 4), Some(TIMEOUT / 4));
    }

    #[test]
    fn one_call_that_returns_speaks_for_those_behind_it() {
        let recency = long_silent();
        let arrive = |sequence| recency.note(call(sequence), Attempt::Only, TIMEOUT);
        let calls = 0..3 * REMEMBERED_CALLS as u64;
        for arrival in calls.clone().map(arrive) {
            assert!(!arrival.is_current(BUCKET, 7));
            arrival.send_back(BUCKET, 7);
        }
        assert!(calls.map(arrive).all(|again| again.is_current(BUCKET, 7)));
    }

    #[test]
    fn a_repeat_needs_a_fresh_ticket_of_its_connection_bucket_and_period() {
        let (recency, other) = (long_silent(), long_silent());
        let repeat = |on: &Arc<Recency>, ticket| on.note(call(0), Attempt::Repeat(ticket), TIMEOUT);
        let ticket = repeat(&recency, None).send_back(BUCKET, 7);
        // Copies that were held together do not speak for each other.
        let number = recency.stamp(recency.greeted) | 7;
        for held in [None, Some(Ticket { number, ..ticket })] {
            assert!(!repeat(&recency, held).is_current(BUCKET, 7));
        }
        assert!(!repeat(&other, Some(ticket)).is_current(BUCKET, 7));
        let shown = repeat(&recency, Some(ticket));
        assert!(shown.is_current(BUCKET, 7));
        assert!(!shown.is_current(BUCKET, 8) && !shown.is_current(BucketId(2), 7));
    }
}
