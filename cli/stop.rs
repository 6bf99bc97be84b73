//! The failures that end the process in a way of their own.

use std::fmt::{self, Display};

/// A failure that ends the process in a way of its own.
#[derive(Debug)]
pub enum Stop {
    Usage(String),
    /// Each cause has been reported already.
    Reported,
    /// Whoever read standard output, such as `head`, has had enough.
    OutputClosed,
}

impl Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Usage(message) => message,
            Self::Reported => "failed",
            Self::OutputClosed => "standard output was closed",
        })
    }
}

impl std::error::Error for Stop {}
