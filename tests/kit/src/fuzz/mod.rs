//! A small mutation fuzzer for the decoders of every crate. Only tests call it.
//!
//! A test named `fuzz_*` calls [`run`], which tries a few thousand inputs from a fixed seed. With
//! `RECKON_FUZZ_SECONDS` set it goes on for that long from a random seed, or `RECKON_FUZZ_SEED`,
//! and aborts on a large allocation; such runs need `--test-threads 1`.
//!
//! Every run is seeded, so a failure repeats. Start with [`run`].

mod mutate;
#[cfg(test)]
mod tests;
mod values;

use std::{
    io::{self, Write},
    panic::{self, AssertUnwindSafe},
    sync::mpsc::{self, RecvTimeoutError},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reckonfs_base::level;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::{Serialize, de::DeserializeOwned};

pub use self::values::{Values, variants};

const QUICK_CASES: u64 = 3000;
const MAX_CORPUS: usize = 4096;
const HANG: Duration = Duration::from_secs(60);
const MEMORY_ALLOWANCE: u64 = 256 << 20;

/// Feeds mutations of `samples` to `decode`, which must neither panic nor hang.
///
/// `decode` says whether it accepted the input. Accepted inputs are mutated further.
pub fn run<S: AsRef<[u8]>>(
    samples: impl IntoIterator<Item = S>,
    mut decode: impl FnMut(&[u8]) -> bool,
) {
    let mut corpus: Vec<_> = samples.into_iter().map(|s| s.as_ref().to_vec()).collect();
    assert!(
        corpus.iter().any(|sample| decode(sample)),
        "no sample decodes"
    );
    let originals = corpus.len();
    let mut budget = Budget::from_environment(QUICK_CASES);
    let mut rng = SmallRng::seed_from_u64(budget.seed());
    let _cap = budget.is_long().then(MemoryCap::new);
    let current = &Mutex::new((0, Vec::new()));
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel();
        scope.spawn(move || watch_for_hangs(current, &ended));
        while budget.next_case() {
            let input = mutate::offspring(&corpus, originals, &mut rng);
            *current.lock() = (budget.cases, input.clone());
            let Ok(accepted) = panic::catch_unwind(AssertUnwindSafe(|| decode(&input))) else {
                panic!("the decoder panicked on b\"{}\"", input.escape_ascii());
            };
            if accepted && corpus.len() < originals + MAX_CORPUS {
                corpus.push(input);
            } else if accepted {
                corpus[originals + rng.random_range(0..MAX_CORPUS)] = input;
            }
        }
    });
}

/// The postcard encodings of some arbitrary values, as samples for [`run`].
pub fn samples<T: Serialize + DeserializeOwned>() -> Vec<Vec<u8>> {
    let mut values = Values::new(0, "never-dialled.invalid");
    let encode = |_| level::newest(|| postcard::to_stdvec(&values.any::<T>())).ok();
    (0..64).filter_map(encode).collect()
}

/// Whether `bytes` decode as a `T`. Panics if that value then fails to survive a round trip.
pub fn round_trips<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    let recode =
        |bytes: &[u8]| level::newest(|| postcard::to_stdvec(&postcard::from_bytes::<T>(bytes)?));
    let Ok(encoded) = recode(bytes) else {
        return false;
    };
    // Only the length is compared, since a hash map's order may differ.
    assert_eq!(recode(&encoded).map(|again| again.len()), Ok(encoded.len()));
    true
}

/// How long a fuzz test goes on, and from which seed. A long run reports both on standard error.
pub struct Budget {
    seed: u64,
    cases: u64,
    quick_cases: u64,
    deadline: Option<Instant>,
}

impl Budget {
    pub fn from_environment(quick_cases: u64) -> Self {
        let number = |name| {
            let text = std::env::var(name).ok()?;
            Some(
                text.parse()
                    .unwrap_or_else(|_| panic!("{name} must be a whole number")),
            )
        };
        let time = number("RECKON_FUZZ_SECONDS").map(Duration::from_secs);
        let seed = number("RECKON_FUZZ_SEED").or(time.map(|_| rand::random()));
        if let Some(seed) = seed {
            report(format_args!("seed {seed}, "));
        }
        Self {
            seed: seed.unwrap_or(0),
            cases: 0,
            quick_cases,
            deadline: time.map(|time| Instant::now() + time),
        }
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    fn is_long(&self) -> bool {
        self.deadline.is_some()
    }

    /// Whether to try one more input.
    pub fn next_case(&mut self) -> bool {
        self.cases += 1;
        match self.deadline {
            None => self.cases <= self.quick_cases,
            Some(deadline) if Instant::now() < deadline => true,
            Some(_) => {
                report(format_args!("{} inputs, ", self.cases - 1));
                false
            }
        }
    }
}

/// Bypasses the test harness's capture, which an abort would lose.
fn report(text: std::fmt::Arguments<'_>) {
    io::stderr().write_fmt(text).ok();
}

fn watch_for_hangs(current: &Mutex<(u64, Vec<u8>)>, ended: &mpsc::Receiver<()>) {
    let mut last_seen = None;
    while ended.recv_timeout(HANG) == Err(RecvTimeoutError::Timeout) {
        let (case, input) = &*current.lock();
        if last_seen.replace(*case) == Some(*case) {
            report(format_args!(
                "the decoder hangs on b\"{}\"\n",
                input.escape_ascii()
            ));
            std::process::abort();
        }
    }
}

/// Makes an allocation fail, touched or not, once the process has grown by [`MEMORY_ALLOWANCE`].
struct MemoryCap(Rlimit);

impl MemoryCap {
    fn new() -> Self {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let field = status.lines().find_map(|line| line.strip_prefix("VmData:"));
        let kibibytes =
            field.and_then(|field| field.split_whitespace().next()?.parse::<u64>().ok());
        let before = getrlimit(Resource::Data);
        let current = kibibytes.map(|used| (used << 10) + MEMORY_ALLOWANCE);
        let capped =
            current.is_some() && setrlimit(Resource::Data, Rlimit { current, ..before }).is_ok();
        if !capped {
            report(format_args!("no memory cap, "));
        }
        Self(before)
    }
}

impl Drop for MemoryCap {
    fn drop(&mut self) {
        setrlimit(Resource::Data, self.0).ok();
    }
}

/// Samples of one kind of message, and what decodes it.
pub type Kind = (Vec<Vec<u8>>, fn(&[u8]) -> bool);

pub fn kind<T: Serialize + DeserializeOwned>() -> Kind {
    (samples::<T>(), round_trips::<T>)
}

/// Fuzzes several kinds together. An input's first byte chooses the kind.
pub fn run_kinds(kinds: &[Kind]) {
    let samples = kinds.iter().zip(0u8..).flat_map(|((samples, _), kind)| {
        samples
            .iter()
            .map(move |sample| [&[kind], &sample[..]].concat())
    });
    run(samples, |bytes| match bytes {
        [kind, message @ ..] => kinds[usize::from(*kind) % kinds.len()].1(message),
        [] => false,
    });
}
