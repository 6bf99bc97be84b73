//! `reckon stat`, `du` and `df`.

use anyhow::Result;
use reckonfs_client::FileStatus;
use reckonfs_common::{path::FsPath, units::format_size};
use serde_json::json;

use super::{
    entry::{self, Sizes},
    for_each_path, mode,
};
use crate::{
    connect::ClientArgs,
    exit::Failures,
    output::{self, Columns, say, shown},
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon stat --json /logs/monday /logs/tuesday")]
pub struct Stat {
    /// Many paths are looked up in few calls
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<FsPath>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Stat {
    pub async fn run(self) -> Result<()> {
        let (client, paths) = self.cluster.connect_for(&self.paths).await?;
        let mut failures = Failures::default();
        for (path, status) in paths.iter().zip(client.stat_many(&paths).await) {
            failures.note(match status {
                Ok(status) if self.json => output::json(&entry::json(path, &status)),
                Ok(status) => describe(path, &status).print(),
                Err(error) => Err(error.into()),
            })?;
        }
        failures.finish()
    }
}

fn describe(path: &FsPath, status: &FileStatus) -> Columns {
    let time = |time| entry::local_time(time, "%Y-%m-%d %H:%M:%S%.3f %z");
    let symbols = mode::symbols(status.mode(), status.is_dir());
    let mut table = Columns::new(["Path:", path.as_str()]);
    let mut row = |label: &str, value: &str| {
        table.row([label, value]);
    };
    row("  Type:", entry::kind(status));
    if let Some(stripes) = status.stripes() {
        row("  Stripes:", &stripes.to_string());
    } else {
        let length = status.length();
        row("  Length:", &format!("{length} ({})", format_size(length)));
        row("  Block size:", &format_size(status.block_size()));
    }
    if status.is_being_written() {
        row("  State:", "open for writing");
    }
    if let Some(replicas) = status.replicas() {
        row("  Replicas:", &replicas.to_string());
    }
    row("  Mode:", &format!("{:03o} ({symbols})", status.mode()));
    row("  Owner:", status.owner());
    row("  Group:", status.group());
    row("  Modified:", &time(status.modified()));
    row("  Accessed:", &time(status.accessed()));
    table
}

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  reckon du /logs /tables\n  reckon du -sh '/tables/*'",
    disable_help_flag = true
)]
pub struct Du {
    /// Trees or files. Bytes count once, however many replicas they have
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<FsPath>,
    /// Changes nothing, since only totals are shown
    #[arg(short)]
    summarize: bool,
    #[command(flatten)]
    sizes: Sizes,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Du {
    pub async fn run(self) -> Result<()> {
        let (client, paths) = self.cluster.connect_for(&self.paths).await?;
        for_each_path(&paths, async |path| {
            let total = client.summary(path).await?;
            let (bytes, files, directories) = (total.bytes, total.files, total.directories);
            if self.json {
                return output::json(&json!({
                    "path": path,
                    "bytes": bytes,
                    "files": files,
                    "directories": directories,
                }));
            }
            let (size, path) = (format_size(bytes), shown(path.as_str()));
            if self.sizes.is_human {
                return say!("{size}\t{path}");
            }
            say!("{bytes} bytes ({size})  {files} files  {directories} directories  {path}")
        })
        .await
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Bytes count with all their replicas.\n\nExample:\n  reckon df -h",
    disable_help_flag = true
)]
pub struct Df {
    /// Changes nothing, since every path is on all the datanodes
    #[arg(value_name = "PATH")]
    path: Option<FsPath>,
    #[command(flatten)]
    sizes: Sizes,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Df {
    pub async fn run(self) -> Result<()> {
        let datanodes = self
            .cluster
            .connect()
            .await?
            .map_cache()
            .status()
            .await?
            .datanodes;
        let used: u64 = datanodes
            .nodes
            .iter()
            .filter(|it| it.up)
            .map(|it| it.used_bytes)
            .sum();
        let (free, size) = (
            datanodes.free_bytes(),
            used.saturating_add(datanodes.free_bytes()),
        );
        if self.json {
            return output::json(&json!({"size": size, "used": used, "available": free}));
        }
        let percent = format!("{:.0}%", 100.0 * used as f64 / size.max(1) as f64);
        let figures = [size, used, free].map(|bytes| self.sizes.show(bytes));
        Columns::new(["SIZE", "USED", "AVAILABLE", "USE%"])
            .row(figures.into_iter().chain([percent]))
            .print()
    }
}
