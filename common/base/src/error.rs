//! The one error type that crosses the wire and reaches applications.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

/// The result of a ReckonFS call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, by what the caller can do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The path, or one of its ancestors, does not exist.
    NotFound,
    /// The path or attribute exists already.
    AlreadyExists,
    /// A file stands where a directory is needed.
    NotADirectory,
    /// A directory stands where a file is needed.
    IsADirectory,
    /// The directory has entries.
    DirectoryNotEmpty,
    /// The caller lacks the right to do this.
    PermissionDenied,
    /// The caller's credentials are missing, forged, expired or revoked.
    Unauthenticated,
    /// The path is malformed or too long.
    InvalidPath,
    /// An argument makes no sense for this call.
    InvalidInput,
    /// The file has no extended attribute of that name.
    NoSuchAttribute,
    /// Another writer has the file open.
    BeingWritten,
    /// The writer no longer holds the file: it was silent too long, or the file is gone.
    LeaseLost,
    /// A stated limit was passed.
    LimitExceeded,
    /// The disks have no room.
    StorageFull,
    /// Too few servers answer. The call had no effect.
    Unavailable,
    /// The change may or may not have taken effect, or only some of its steps have.
    OutcomeUnknown,
    /// Stored or received bytes fail their checks.
    Corrupt,
    /// The other side, or a folder, belongs to another cluster or a newer version.
    Incompatible,
    /// A local disk or socket failed.
    Io,
    /// A server broke the protocol or one of its own rules.
    Internal,
}

/// A failure, with a one-line message that names the cause.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// An error of this kind, with a message for people.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Puts `subject: ` before the message.
    pub fn about(self, subject: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{subject}: {}", self.message))
    }

    /// The failure of a later step of a call, which must not claim that the call had no effect.
    /// `done` says what the earlier steps did. No stable API.
    #[doc(hidden)]
    pub fn after(self, done: &str) -> Self {
        match self.kind {
            ErrorKind::Unavailable => {
                let cause = self.message.trim_end_matches("; try again");
                ErrorKind::OutcomeUnknown.because(format!("{cause}; {done}"))
            }
            _ => self,
        }
    }
}

impl ErrorKind {
    /// An error of this kind.
    pub fn because(self, message: impl Into<String>) -> Error {
        Error::new(self, message)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            ErrorKind::AlreadyExists => io::ErrorKind::AlreadyExists,
            ErrorKind::NotADirectory => io::ErrorKind::NotADirectory,
            ErrorKind::IsADirectory => io::ErrorKind::IsADirectory,
            ErrorKind::DirectoryNotEmpty => io::ErrorKind::DirectoryNotEmpty,
            ErrorKind::PermissionDenied | ErrorKind::Unauthenticated => {
                io::ErrorKind::PermissionDenied
            }
            ErrorKind::InvalidPath | ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::BeingWritten => io::ErrorKind::ResourceBusy,
            ErrorKind::StorageFull => io::ErrorKind::StorageFull,
            ErrorKind::Corrupt => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Recovers the typed error that a reader or writer wrapped; any other becomes a local failure.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(|error| {
            let kind = match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::StorageFull,
                _ => ErrorKind::Io,
            };
            Self::new(kind, error.to_string())
        })
    }
}
