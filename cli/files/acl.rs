//! `reckon getfacl` and `reckon setfacl`.

use anyhow::Result;
use reckonfs_client::{AclEdit, AclEntry, AclSubject, FileStatus};
use reckonfs_common::{path::FsPath, protocol::acl::rights_text};
use serde_json::json;

use super::targets::Targets;
use crate::{
    connect::ClientArgs,
    output::{self, say, shown},
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon getfacl -R /tables")]
pub struct Get {
    #[command(flatten)]
    targets: Targets,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Get {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let show = async |path: &FsPath, _: &FileStatus| {
            let (status, entries) = client.acl(path).await?;
            if !self.json {
                return print(path, &status, &entries);
            }
            let entries = Vec::from_iter(entries.iter().map(AclEntry::to_string));
            output::json(
                &json!({"path": path, "owner": status.owner(), "group": status.group(), "entries": entries}),
            )
        };
        self.targets.visit(&client, show).await
    }
}

fn print(path: &FsPath, status: &FileStatus, entries: &[AclEntry]) -> Result<()> {
    say!("# file: {}", shown(path.as_str()))?;
    say!(
        "# owner: {}\n# group: {}",
        shown(status.owner()),
        shown(status.group())
    )?;
    if status.mode() & 0o1000 != 0 {
        say!("# flags: --t")?;
    }
    for entry in entries {
        let is_masked = matches!(
            entry.subject,
            AclSubject::User(Some(_)) | AclSubject::Group(_)
        );
        let masks_it = |it: &&AclEntry| {
            is_masked && it.subject == AclSubject::Mask && it.is_default == entry.is_default
        };
        let effective = entry.rights & entries.iter().find(masks_it).map_or(7, |mask| mask.rights);
        let note =
            (effective != entry.rights).then(|| format!("\t#effective:{}", rights_text(effective)));
        say!("{}{}", shown(&entry.to_string()), note.unwrap_or_default())?;
    }
    say!()
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon setfacl -m user:ann:r-x,default:group:etl:rwx /tables
  reckon setfacl -R -x user:ann /tables")]
pub struct Set {
    #[command(flatten)]
    edit: Edit,
    /// Take the entries as default ones
    #[arg(short, long)]
    default: bool,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    cluster: ClientArgs,
}

/// So named that clap takes it for one value.
type Entries = Vec<AclEntry>;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Edit {
    /// Add entries, or change their rights
    #[arg(short, long, value_name = "ENTRIES", value_parser = AclEntry::parse_list)]
    modify: Option<Entries>,
    /// Remove entries
    #[arg(short = 'x', long, value_name = "ENTRIES", value_parser = AclEntry::parse_subjects)]
    remove: Option<Entries>,
    /// Replace the whole list
    #[arg(long, value_name = "ENTRIES", value_parser = AclEntry::parse_list)]
    set: Option<Entries>,
    /// Remove the default entries
    #[arg(short = 'k', long)]
    remove_default: bool,
    /// Leave only the mode
    #[arg(short = 'b', long)]
    remove_all: bool,
}

impl Set {
    /// In a tree, files are spared the entries that only a directory can have.
    fn edit_for(&self, status: &FileStatus) -> Option<AclEdit> {
        let fitting = |entries: &Entries| {
            let mut entries = entries.clone();
            entries
                .iter_mut()
                .for_each(|it| it.is_default |= self.default);
            entries.retain(|it| !(it.is_default && self.targets.recursive && status.is_file()));
            (!entries.is_empty()).then_some(entries)
        };
        match &self.edit {
            Edit {
                modify: Some(entries),
                ..
            } => fitting(entries).map(AclEdit::Modify),
            Edit {
                remove: Some(entries),
                ..
            } => fitting(entries).map(AclEdit::Remove),
            Edit {
                set: Some(entries), ..
            } => fitting(entries).map(AclEdit::Set),
            Edit {
                remove_all: true, ..
            } => Some(AclEdit::RemoveAll),
            _ => Some(AclEdit::RemoveDefault),
        }
    }

    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let change = async |path: &FsPath, status: &FileStatus| match self.edit_for(status) {
            Some(edit) => Ok(client.edit_acl(path, edit).await?),
            None => Ok(()),
        };
        self.targets.visit(&client, change).await
    }
}
