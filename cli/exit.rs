//! How a command ends: 0 done, 1 failed, 2 wrong usage.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use crate::{output::printable, stop::Stop};

/// An error that exits with status 2.
pub fn usage(message: impl Into<String>) -> anyhow::Error {
    Stop::Usage(message.into()).into()
}

/// Prints one line to standard error, whatever characters the names in it hold.
pub fn report(error: &anyhow::Error) {
    let line = format!("reckon: {}\n", printable(&format!("{error:#}")));
    // With standard error gone there is nobody left to tell.
    let _ = io::stderr().write_all(line.as_bytes());
}

pub fn code(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    match error.downcast_ref() {
        Some(Stop::OutputClosed) => ExitCode::SUCCESS,
        Some(Stop::Reported) => ExitCode::FAILURE,
        Some(Stop::Usage(_)) => {
            report(&error);
            ExitCode::from(2)
        }
        None => {
            report(&error);
            ExitCode::FAILURE
        }
    }
}

/// Lets a command with several operands go on after one of them fails, as `rm` and `cp` do.
#[derive(Default)]
pub struct Failures {
    any: bool,
}

impl Failures {
    /// Reports a failure. Only one that makes going on pointless is passed up.
    pub fn note(&mut self, outcome: anyhow::Result<()>) -> anyhow::Result<()> {
        match outcome {
            Err(error) if error.is::<Stop>() => return Err(error),
            Err(error) => {
                report(&error);
                self.any = true;
            }
            Ok(()) => {}
        }
        Ok(())
    }

    pub fn finish(self) -> anyhow::Result<()> {
        match self.any {
            true => Err(Stop::Reported.into()),
            false => Ok(()),
        }
    }
}
