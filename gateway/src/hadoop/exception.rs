//! Failures as HDFS reports them: a Java exception's class and a message.

use reckonfs_common::{Error, ErrorKind, protocol::quota::Resource};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    IllegalArgument,
    HadoopIllegalArgument,
    InvalidPath,
    /// HDFS reports this from its DataNode, with another status than its NameNode gives.
    InvalidPathToCreate,
    Unsupported,
    Unauthenticated,
    Security,
    /// What RPC calls a proxy that is not allowed.
    Authorization,
    AccessControl,
    Acl,
    AlreadyBeingCreated,
    Eof,
    FileAlreadyExists,
    Io,
    LeaseExpired,
    NameTooLong,
    NameQuota,
    SpaceQuota,
    NotDirectory,
    NotEmpty,
    ParentNotDirectory,
    Snapshot,
    FileNotFound,
    /// The cluster failed, and the same request may not be safe to repeat.
    ServerFault,
    /// The request had no effect.
    Retriable,
    /// The request had no effect, and another gateway may do better.
    Standby,
    InvalidToken,
    NoSuchMethod,
    NoSuchProtocol,
    /// The caller broke the rules of Hadoop RPC.
    BadCall,
    VersionMismatch,
}

impl Class {
    pub fn because(self, message: impl Into<String>) -> Exception {
        Exception {
            class: self,
            message: message.into(),
        }
    }

    pub fn java_name(self) -> &'static str {
        match self {
            Self::IllegalArgument => "java.lang.IllegalArgumentException",
            Self::HadoopIllegalArgument => "org.apache.hadoop.HadoopIllegalArgumentException",
            Self::InvalidPath | Self::InvalidPathToCreate => {
                "org.apache.hadoop.fs.InvalidPathException"
            }
            Self::Unsupported => "java.lang.UnsupportedOperationException",
            Self::Unauthenticated | Self::Security => "java.lang.SecurityException",
            Self::AccessControl => "org.apache.hadoop.security.AccessControlException",
            Self::Acl => "org.apache.hadoop.hdfs.protocol.AclException",
            Self::AlreadyBeingCreated => {
                "org.apache.hadoop.hdfs.protocol.AlreadyBeingCreatedException"
            }
            Self::Eof => "java.io.EOFException",
            Self::FileAlreadyExists => "org.apache.hadoop.fs.FileAlreadyExistsException",
            Self::Io | Self::ServerFault => "java.io.IOException",
            Self::LeaseExpired => "org.apache.hadoop.hdfs.server.namenode.LeaseExpiredException",
            Self::NameTooLong => {
                "org.apache.hadoop.hdfs.protocol.FSLimitException$PathComponentTooLongException"
            }
            Self::NameQuota => "org.apache.hadoop.hdfs.protocol.NSQuotaExceededException",
            Self::SpaceQuota => "org.apache.hadoop.hdfs.protocol.DSQuotaExceededException",
            Self::NotDirectory => "org.apache.hadoop.fs.PathIsNotDirectoryException",
            Self::Authorization => "org.apache.hadoop.security.authorize.AuthorizationException",
            Self::NotEmpty => "org.apache.hadoop.fs.PathIsNotEmptyDirectoryException",
            Self::ParentNotDirectory => "org.apache.hadoop.fs.ParentNotDirectoryException",
            Self::Snapshot => "org.apache.hadoop.hdfs.protocol.SnapshotException",
            Self::FileNotFound => "java.io.FileNotFoundException",
            Self::Retriable => "org.apache.hadoop.ipc.RetriableException",
            Self::Standby => "org.apache.hadoop.ipc.StandbyException",
            Self::InvalidToken => "org.apache.hadoop.security.token.SecretManager$InvalidToken",
            Self::NoSuchMethod => "org.apache.hadoop.ipc.RpcNoSuchMethodException",
            Self::NoSuchProtocol => "org.apache.hadoop.ipc.RpcNoSuchProtocolException",
            Self::BadCall => "org.apache.hadoop.ipc.RpcServerException",
            Self::VersionMismatch => "org.apache.hadoop.ipc.RPC$VersionMismatch",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Exception {
    pub class: Class,
    pub message: String,
}

impl Exception {
    /// HdfsCLI looks for these very words.
    pub fn not_found(detail: impl std::fmt::Display) -> Self {
        Class::FileNotFound.because(format!("File does not exist: {detail}"))
    }

    /// For calls that add an entry, where a file among the ancestors is more than "not found".
    pub fn of_creation(error: Error) -> Self {
        match error.kind() {
            ErrorKind::NotADirectory => Class::ParentNotDirectory.because(error.to_string()),
            ErrorKind::IsADirectory => Class::FileAlreadyExists.because(error.to_string()),
            _ => error.into(),
        }
    }
}

/// The cluster's message, without the words that HDFS's has already.
fn what_is_missing(message: &str) -> String {
    let Some(missing) = message.strip_suffix(" does not exist") else {
        return message.to_owned();
    };
    match (missing.strip_suffix(':'), missing.rsplit_once(": ")) {
        (None, Some((path, ancestor))) => format!("{path} (there is no {ancestor})"),
        (path, _) => path.unwrap_or(missing).to_owned(),
    }
}

impl From<Error> for Exception {
    fn from(error: Error) -> Self {
        let class = match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => {
                return Self::not_found(what_is_missing(&error.to_string()));
            }
            ErrorKind::IsADirectory => {
                let message = error.to_string();
                let path = message.trim_end_matches(": is a directory");
                return Class::FileNotFound.because(format!("Path is not a file: {path}"));
            }
            ErrorKind::AlreadyExists => Class::FileAlreadyExists,
            ErrorKind::DirectoryNotEmpty => Class::NotEmpty,
            ErrorKind::PermissionDenied => Class::AccessControl,
            ErrorKind::Unauthenticated => Class::Unauthenticated,
            ErrorKind::InvalidPath => Class::InvalidPath,
            ErrorKind::InvalidInput => Class::HadoopIllegalArgument,
            ErrorKind::BeingWritten => Class::AlreadyBeingCreated,
            ErrorKind::LeaseLost => Class::LeaseExpired,
            ErrorKind::LimitExceeded => match Resource::exceeded_in(&error) {
                Some(Resource::Names) => Class::NameQuota,
                Some(Resource::Space) => Class::SpaceQuota,
                None => Class::Io,
            },
            ErrorKind::NoSuchAttribute | ErrorKind::StorageFull => Class::Io,
            ErrorKind::Unavailable => Class::Retriable,
            _ => Class::ServerFault,
        };
        class.because(error.to_string())
    }
}

/// Turns "not found" into `None`, for the calls that HDFS answers with `false` or null instead.
pub(crate) fn if_found<T>(
    outcome: Result<T, impl Into<Exception>>,
) -> Result<Option<T>, Exception> {
    match outcome.map_err(Into::into) {
        Err(exception) if exception.class == Class::FileNotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
