//! `reckon admin audit`.

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use reckonfs_client::{Error, ErrorKind};
use reckonfs_common::{
    path::FsPath, protocol::routing::MapCache, ring::sharing::Audited, units::parse_duration,
};
use reckonfs_toolkit::admin::MergedLog;
use serde_json::Value;

use crate::{
    exit::Failures,
    output::{say, shown},
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon admin audit --since 2h --path /tables/sales")]
pub struct Args {
    /// Only lines of this last while
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    since: Option<Duration>,
    /// Only calls on this path, on what is below it, and on what is above it
    #[arg(long)]
    path: Option<FsPath>,
    /// Only calls by this user or proxy
    #[arg(long, value_name = "NAME")]
    by: Option<String>,
}

impl Args {
    pub async fn run(self, map_cache: &MapCache) -> Result<()> {
        let start = self
            .since
            .and_then(|since| SystemTime::now().checked_sub(since));
        let (mut log, mut failures, mut is_empty) =
            (MergedLog::new(map_cache), Failures::default(), true);
        while let Some(line) = log.next().await.transpose() {
            let line = match line {
                Err(error)
                    if error.downcast_ref().map(Error::kind)
                        == Some(ErrorKind::PermissionDenied) =>
                {
                    return Err(error);
                }
                Err(error) => {
                    failures.note(Err(error))?;
                    continue;
                }
                Ok(line) => line,
            };
            is_empty = false;
            // A damaged line is shown, since nothing says that it is not wanted.
            if serde_json::from_slice(&line).map_or(true, |it| self.wants(&it, start)) {
                say!("{}", shown(String::from_utf8_lossy(&line).trim_end()))?;
            }
        }
        let is_off = map_cache.cluster_map().settings.audit_log == Audited::Off;
        ensure!(
            !(is_empty && is_off),
            "the audit log is off; `reckon admin settings --audit-log changes` turns it on"
        );
        failures.finish()
    }

    fn wants(&self, line: &Value, start: Option<SystemTime>) -> bool {
        let text = |field: &str| line[field].as_str().unwrap_or_default();
        // Deleting or moving an ancestor takes the path with it.
        let touches = |wanted: &FsPath, field| {
            FsPath::parse(text(field))
                .is_ok_and(|it| it.starts_with(wanted) || wanted.starts_with(&it))
        };
        start.is_none_or(|start| humantime::parse_rfc3339(text("time")).is_ok_and(|it| it >= start))
            && self
                .path
                .as_ref()
                .is_none_or(|path| touches(path, "path") || touches(path, "detail"))
            && self
                .by
                .as_ref()
                .is_none_or(|name| text("user") == name || text("real_user") == name)
    }
}
