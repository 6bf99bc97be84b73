//! A file's attributes, as JSON and as text.

use std::time::{SystemTime, UNIX_EPOCH};

use jiff::{Timestamp, tz::TimeZone};
use reckonfs_client::FileStatus;
use reckonfs_common::{path::FsPath, units::format_size};
use serde_json::{Value, json};

/// For a command in which `-h` does not ask for help.
#[derive(clap::Args)]
pub struct Sizes {
    /// Show sizes in KiB, MiB and so on
    #[arg(short = 'h')]
    pub is_human: bool,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

impl Sizes {
    pub fn show(&self, bytes: u64) -> String {
        if self.is_human {
            format_size(bytes)
        } else {
            bytes.to_string()
        }
    }
}

pub fn json(path: &FsPath, status: &FileStatus) -> Value {
    let millis = |time: SystemTime| {
        let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        u64::try_from(since_epoch.as_millis()).unwrap_or(u64::MAX)
    };
    json!({
        "path": path,
        "name": path.name(),
        "type": kind(status),
        "id": format!("{:016x}", status.id()),
        "length": status.length(),
        "mode": format!("{:03o}", status.mode()),
        "owner": status.owner(),
        "group": status.group(),
        "modified_ms": millis(status.modified()),
        "accessed_ms": millis(status.accessed()),
        "block_size": status.is_file().then(|| status.block_size()),
        "being_written": status.is_being_written(),
        "stripes": status.stripes(),
        "has_acl": status.has_acl(),
        "replicas": status.replicas(),
    })
}

pub fn kind(status: &FileStatus) -> &'static str {
    if status.is_dir() { "directory" } else { "file" }
}

/// In the local time zone, by a `strftime` format.
pub fn local_time(time: SystemTime, format: &str) -> String {
    match Timestamp::try_from(time) {
        Ok(time) => {
            let zoned = time.to_zoned_datetime(TimeZone::system());
            zoned.strftime(format).to_string()
        }
        Err(_) => "after the year 9999".to_owned(),
    }
}
