//! Says on standard error what a command is waiting for.

use std::{
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

use reckonfs_common::protocol::{cluster::ClusterStatus, problem::Severity};

use crate::output::printable;

/// Between lines, and before the first, so that a short wait stays quiet.
const GAP_ON_TERMINAL: Duration = Duration::from_secs(1);
const GAP_IN_LOG: Duration = Duration::from_secs(5);
const PROBLEMS_NAMED: usize = 3;

pub struct Waiting {
    shown: String,
    since: Instant,
}

impl Waiting {
    pub fn begin() -> Self {
        Self {
            shown: String::new(),
            since: Instant::now(),
        }
    }

    pub fn on(&mut self, obstacle: &str) {
        let gap = match io::stderr().is_terminal() {
            true => GAP_ON_TERMINAL,
            false => GAP_IN_LOG,
        };
        if obstacle != self.shown && self.since.elapsed() >= gap {
            // The wait is of use even if nobody reads this.
            let _ = writeln!(io::stderr(), "waiting: {}", printable(obstacle));
            (self.shown, self.since) = (obstacle.to_owned(), Instant::now());
        }
    }
}

/// The worst of what keeps the cluster from being healthy, with the remedies.
pub fn troubles(status: &ClusterStatus) -> Option<String> {
    let problems = status.problems.iter();
    let all: Vec<_> = problems
        .filter(|it| it.severity > Severity::Notice)
        .collect();
    let mut named: Vec<_> = all
        .iter()
        .take(PROBLEMS_NAMED)
        .map(|it| it.to_string())
        .collect();
    if all.len() > PROBLEMS_NAMED {
        named.push(format!("and {} more", all.len() - PROBLEMS_NAMED));
    }
    (!named.is_empty()).then(|| named.join("; "))
}
