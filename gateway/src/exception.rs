//! Failures as HDFS reports them: a Java exception's class, a message and an HTTP status.

use axum::{
    Json,
    http::{
        HeaderValue, StatusCode,
        header::{RETRY_AFTER, WWW_AUTHENTICATE},
    },
    response::{IntoResponse, Response},
};
use reckonfs_common::{Error, ErrorKind};
use serde_json::json;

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
    AccessControl,
    Acl,
    AlreadyBeingCreated,
    Eof,
    FileAlreadyExists,
    Io,
    LeaseExpired,
    NameTooLong,
    NotEmpty,
    ParentNotDirectory,
    Snapshot,
    FileNotFound,
    /// The cluster failed, and the same request may not be safe to repeat.
    ServerFault,
    /// The request had no effect.
    Retriable,
}

impl Class {
    pub fn because(self, message: impl Into<String>) -> Exception {
        Exception {
            class: self,
            message: message.into(),
        }
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::IllegalArgument
            | Self::HadoopIllegalArgument
            | Self::InvalidPath
            | Self::Unsupported => StatusCode::BAD_REQUEST,
            Self::Unauthenticated => StatusCode::UNAUTHORIZED,
            Self::FileNotFound => StatusCode::NOT_FOUND,
            Self::ServerFault => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Retriable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::FORBIDDEN,
        }
    }

    fn java_name(self) -> &'static str {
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
            Self::NotEmpty => "org.apache.hadoop.fs.PathIsNotEmptyDirectoryException",
            Self::ParentNotDirectory => "org.apache.hadoop.fs.ParentNotDirectoryException",
            Self::Snapshot => "org.apache.hadoop.hdfs.protocol.SnapshotException",
            Self::FileNotFound => "java.io.FileNotFoundException",
            Self::Retriable => "org.apache.hadoop.ipc.RetriableException",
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
            ErrorKind::NoSuchAttribute | ErrorKind::LimitExceeded | ErrorKind::StorageFull => {
                Class::Io
            }
            ErrorKind::Unavailable => Class::Retriable,
            _ => Class::ServerFault,
        };
        class.because(error.to_string())
    }
}

impl IntoResponse for Exception {
    fn into_response(self) -> Response {
        let java_name = self.class.java_name();
        let body = json!({"RemoteException": {
            "exception": java_name.rsplit(['.', '$']).next(),
            "javaClassName": java_name,
            "message": self.message,
        }});
        let mut response = (self.class.status(), Json(body)).into_response();
        let advice = match self.class {
            Class::Unauthenticated => Some((WWW_AUTHENTICATE, "Bearer")),
            Class::Retriable => Some((RETRY_AFTER, "1")),
            _ => None,
        };
        let advice = advice.map(|(name, value)| (name, HeaderValue::from_static(value)));
        response.headers_mut().extend(advice);
        response
    }
}
