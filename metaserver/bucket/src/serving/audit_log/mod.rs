//! The audit log: who asked for what, and what came of it, as one line of JSON each.
//!
//! No call waits for the disk. Lines gather in memory, and `files.rs` stores them.

mod files;

use std::{net::IpAddr, sync::Arc, time::SystemTime};

use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind,
    path::FsPath,
    protocol::{
        namespace::{
            Answer, Attribute, Change, ChangeReply, PathChange, Query, ReadReply, WriteStep,
        },
        refusal::{Refusal, Routed},
        upload::UploadStep,
    },
};
use serde::Serialize;

pub use self::files::AuditFiles;

/// Past this much that the disk has not taken, lines are counted and dropped.
const MOST_PENDING_BYTES: usize = 16 << 20;

#[derive(Clone, Default)]
pub struct Who {
    pub user: Option<Arc<str>>,
    /// Who has proved itself. It differs from `user` for a proxy.
    pub real_user: Option<Arc<str>>,
    pub address: Option<IpAddr>,
    /// Where a gateway says that its own caller is.
    pub origin: Option<IpAddr>,
}

pub struct Entry {
    pub who: Who,
    pub call: &'static str,
    pub path: Option<FsPath>,
    /// The new path of a rename, or whatever else the call names.
    pub detail: Option<String>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: &'a str,
    user: &'a Option<Arc<str>>,
    real_user: &'a Option<Arc<str>>,
    address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    origin: Option<IpAddr>,
    call: &'a str,
    path: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<&'a str>,
    result: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
enum Verdict {
    #[serde(rename = "ok")]
    Done,
    #[serde(untagged)]
    Failed(ErrorKind),
}

#[derive(Default)]
pub struct AuditLog(Mutex<Pending>);

#[derive(Default)]
struct Pending {
    lines: Vec<u8>,
    dropped: u64,
}

impl Entry {
    pub fn without_path(who: Who, call: &'static str, detail: Option<String>) -> Self {
        Self {
            who,
            call,
            path: None,
            detail,
        }
    }

    pub fn of_change(who: Who, change: &Change) -> Self {
        let (path, change) = match change {
            Change::At(path, change) => (path, change),
            Change::Upload(_, upload, step) => {
                let call = match **step {
                    UploadStep::Open { .. } => "upload",
                    UploadStep::Begin { .. } => "begin-upload",
                    UploadStep::KeepPart(..) => "upload-part",
                    UploadStep::Publish(..) | UploadStep::Complete(..) => "put",
                    UploadStep::Abort => "abort-upload",
                };
                let path = Some(upload.path.clone());
                return Self {
                    path,
                    ..Self::without_path(who, call, None)
                };
            }
            Change::Write(handle, step) => {
                let closes = matches!(
                    step,
                    WriteStep::Close { .. } | WriteStep::CloseAt(..) | WriteStep::CloseInline(..)
                );
                let call = if closes { "close" } else { "write" };
                return Self::without_path(who, call, Some(handle.place.key.name.clone()));
            }
        };
        let (call, detail) = match change {
            PathChange::Mkdir { .. } => ("mkdir", None),
            PathChange::Create { overwrite, .. } => {
                ("create", overwrite.then(|| "overwrite".into()))
            }
            PathChange::Append => ("append", None),
            PathChange::Rename { to, .. } => ("rename", Some(to.to_string())),
            PathChange::Put(..) => ("put", None),
            PathChange::Remove { recursive, .. } => {
                ("delete", recursive.then(|| "recursive".into()))
            }
            PathChange::Truncate { length } => ("truncate", Some(length.to_string())),
            PathChange::Concat { sources } => ("concat", serde_json::to_string(sources).ok()),
            PathChange::Recover(_) => ("recover", None),
            PathChange::Set(attribute) => describe(attribute),
        };
        let path = Some(path.clone());
        Self {
            who,
            call,
            path,
            detail,
        }
    }
}

fn describe(attribute: &Attribute) -> (&'static str, Option<String>) {
    let limit = |limit: &Option<Option<u64>>| match limit {
        None => "kept".to_owned(),
        Some(limit) => limit.map_or("none".to_owned(), |it| it.to_string()),
    };
    let (call, detail) = match attribute {
        Attribute::Times { .. } => return ("set-times", None),
        Attribute::Marker(_, Some(_)) => return ("put", None),
        Attribute::Marker(_, None) => return ("delete", Some("marker".into())),
        Attribute::Mode(mode) => ("chmod", format!("{mode:o}")),
        Attribute::Owner { owner, group } => {
            let [owner, group] = [owner, group].map(|it| it.as_deref().unwrap_or_default());
            ("chown", format!("{owner}:{group}"))
        }
        Attribute::Xattr { name, .. } => ("set-xattr", name.clone()),
        Attribute::RemoveXattr(name) => ("remove-xattr", name.clone()),
        Attribute::Acl(_, edit) => {
            let entries = Vec::from_iter(edit.entries().iter().map(ToString::to_string));
            ("setfacl", format!("{} {}", edit.verb(), entries.join(",")))
        }
        Attribute::Quota { names, space, .. } => (
            "set-quota",
            format!("names {}, space {}", limit(names), limit(space)),
        ),
        Attribute::Replication(_, asked) => ("setrep", asked.count.to_string()),
    };
    (call, Some(detail))
}

/// `None` for a question that only carries on another call.
pub fn name_of(query: &Query) -> Option<&'static str> {
    Some(match query {
        Query::Stat => "stat",
        Query::Open | Query::OpenPart(..) | Query::Locate(_) => "open",
        Query::Xattrs => "get-xattrs",
        Query::Access(_) => "check-access",
        Query::Scan { after, .. } if after.is_empty() => "list",
        Query::Acl(_) => "getfacl",
        Query::Usage(_) => "du",
        // The sweeper and fsck name no upload.
        Query::Staging(_, scan) if scan.prefix.len() > 1 => "list-uploads",
        Query::Scan { .. } | Query::Writer(_) | Query::Room(_) | Query::Staging(..) => return None,
    })
}

impl AuditLog {
    /// A redirect is left out, and so is a writer's step that succeeds: its opening is there.
    pub fn note_change(&self, entry: &Entry, reply: &Routed<ChangeReply>) {
        match reply {
            Ok(ChangeReply::Answered { answer, .. }) => match answer {
                Answer::Failed(error) => self.note(entry, Some(error)),
                Answer::Elsewhere(_) | Answer::Moved(_) => {}
                _ if entry.path.is_some() => self.note(entry, None),
                _ => {}
            },
            Err(Refusal::Failed(error)) => self.note(entry, Some(error)),
            Err(Refusal::Interrupted) if entry.path.is_some() => {
                let unknown = ErrorKind::OutcomeUnknown.because("the primary changed meanwhile");
                self.note(entry, Some(&unknown));
            }
            _ => {}
        }
    }

    pub fn note_read(
        &self,
        has_all: bool,
        reply: &Routed<ReadReply>,
        entry: impl FnOnce() -> Entry,
    ) {
        match reply {
            Err(Refusal::Failed(error))
                if has_all || error.kind() == ErrorKind::PermissionDenied =>
            {
                self.note(&entry(), Some(error));
            }
            Ok(ReadReply::Elsewhere(_)) | Err(_) => {}
            Ok(_) if has_all => self.note(&entry(), None),
            Ok(_) => {}
        }
    }

    pub fn note(&self, entry: &Entry, error: Option<&Error>) {
        let mut pending = self.0.lock();
        match pending.lines.len() < MOST_PENDING_BYTES {
            true => write_line(&mut pending.lines, entry, error),
            false => pending.dropped += 1,
        }
    }

    /// The lines so far, which end in a word on any that were dropped.
    fn take(&self) -> Vec<u8> {
        let Pending { mut lines, dropped } = std::mem::take(&mut *self.0.lock());
        if dropped > 0 {
            let entry =
                Entry::without_path(Who::default(), "lines-dropped", Some(dropped.to_string()));
            write_line(
                &mut lines,
                &entry,
                Some(&ErrorKind::Io.because("the disk did not take them")),
            );
        }
        lines
    }

    /// For lines that could not be stored.
    fn put_back(&self, mut lines: Vec<u8>) {
        let mut pending = self.0.lock();
        lines.append(&mut pending.lines);
        pending.lines = lines;
    }
}

fn write_line(lines: &mut Vec<u8>, entry: &Entry, error: Option<&Error>) {
    let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
    let line = Line {
        time: &humantime::format_rfc3339_micros(now).to_string(),
        user: &entry.who.user,
        real_user: &entry.who.real_user,
        address: entry.who.address,
        origin: entry.who.origin,
        call: entry.call,
        path: entry.path.as_ref().map(FsPath::as_str),
        detail: entry.detail.as_deref(),
        result: error.map_or(Verdict::Done, |it| Verdict::Failed(it.kind())),
        error: error.map(Error::to_string),
    };
    serde_json::to_writer(&mut *lines, &line).expect("strings can be written to memory");
    lines.push(b'\n');
}
