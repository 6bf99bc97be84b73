//! The calls, in a form that both a cluster and the model can answer.

use std::{
    collections::BTreeMap,
    time::{Duration, UNIX_EPOCH},
};

use bytes::Bytes;
use futures::TryStreamExt;
use reckonfs_client::{Client, CreateOptions, ErrorKind, FileStatus, MkdirOptions, XattrRule};

/// All are atomic but `Append`, `List` and `Summary`.
#[derive(Clone, Debug)]
pub enum Op {
    Mkdir {
        path: String,
        stripes: Option<u16>,
    },
    Create {
        path: String,
        overwrite: bool,
    },
    Append {
        path: String,
        bytes: Bytes,
    },
    Rename {
        from: String,
        to: String,
        overwrite: bool,
    },
    Remove {
        path: String,
        recursive: bool,
    },
    Truncate {
        path: String,
        length: u64,
    },
    Concat {
        path: String,
        sources: Vec<String>,
    },
    Chmod {
        path: String,
        mode: u16,
    },
    Chown {
        path: String,
        owner: Option<String>,
        group: Option<String>,
    },
    SetAccessed {
        path: String,
        millis: u64,
    },
    SetXattr {
        path: String,
        name: String,
        value: Bytes,
        rule: XattrRule,
    },
    RemoveXattr {
        path: String,
        name: String,
    },
    Stat(String),
    Read(String),
    Xattrs(String),
    List(String),
    Summary(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Status {
        is_dir: bool,
        length: u64,
        owner: String,
        group: String,
        mode: u16,
        /// Only if it was set, since the model has no clock.
        accessed: Option<u64>,
    },
    Bytes(Bytes),
    Xattrs(BTreeMap<String, Bytes>),
    Names(Vec<String>),
    Totals {
        files: u64,
        directories: u64,
        bytes: u64,
    },
}

pub type Answer = Result<Reply, ErrorKind>;

/// Times that tests set are below this, and real ones above.
pub const SET_TIMES: u64 = 1_000_000;

impl Op {
    pub async fn perform(&self, client: &Client) -> Answer {
        self.call(client).await.map_err(|error| error.kind())
    }

    pub fn is_read(&self) -> bool {
        matches!(
            self,
            Self::Stat(_) | Self::Read(_) | Self::Xattrs(_) | Self::List(_) | Self::Summary(_)
        )
    }

    async fn call(&self, client: &Client) -> reckonfs_client::Result<Reply> {
        match self {
            Self::Mkdir { path, stripes } => {
                let options = stripes
                    .iter()
                    .fold(MkdirOptions::new(), |it, &count| it.stripes(count));
                client.mkdir_with(path, &options).await?;
            }
            Self::Create { path, overwrite } => {
                client
                    .write_with(path, "", &CreateOptions::new().overwrite(*overwrite))
                    .await?;
            }
            Self::Append { path, bytes } => {
                let mut writer = client.append(path).await?;
                writer.write_bytes(bytes.clone()).await?;
                writer.close().await?;
            }
            Self::Rename {
                from,
                to,
                overwrite: false,
            } => client.rename(from, to).await?,
            Self::Rename {
                from,
                to,
                overwrite: true,
            } => client.rename_overwrite(from, to).await?,
            Self::Remove {
                path,
                recursive: false,
            } => client.remove(path).await?,
            Self::Remove {
                path,
                recursive: true,
            } => client.remove_all(path).await?,
            Self::Truncate { path, length } => client.truncate(path, *length).await?,
            Self::Concat { path, sources } => client.concat(path, sources).await?,
            Self::Chmod { path, mode } => client.set_mode(path, *mode).await?,
            Self::Chown { path, owner, group } => {
                client
                    .set_owner(path, owner.as_deref(), group.as_deref())
                    .await?;
            }
            Self::SetAccessed { path, millis } => {
                let time = UNIX_EPOCH + Duration::from_millis(*millis);
                client.set_times(path, None, Some(time)).await?;
            }
            Self::SetXattr {
                path,
                name,
                value,
                rule,
            } => {
                client.set_xattr(path, name, value.clone(), *rule).await?;
            }
            Self::RemoveXattr { path, name } => client.remove_xattr(path, name).await?,
            Self::Stat(path) => return Ok(status(&client.stat(path).await?)),
            Self::Read(path) => return Ok(Reply::Bytes(client.read(path).await?)),
            Self::Xattrs(path) => return Ok(Reply::Xattrs(client.xattrs(path).await?)),
            Self::List(path) => {
                let names = client.list(path).map_ok(|entry| entry.name().to_owned());
                return Ok(Reply::Names(names.try_collect().await?));
            }
            Self::Summary(path) => {
                let total = client.summary(path).await?;
                let (files, directories, bytes) = (total.files, total.directories, total.bytes);
                return Ok(Reply::Totals {
                    files,
                    directories,
                    bytes,
                });
            }
        }
        Ok(Reply::Done)
    }
}

fn status(status: &FileStatus) -> Reply {
    let accessed = status
        .accessed()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_millis() as u64;
    Reply::Status {
        is_dir: status.is_dir(),
        length: status.length(),
        owner: status.owner().to_owned(),
        group: status.group().to_owned(),
        mode: status.mode(),
        accessed: (accessed < SET_TIMES).then_some(accessed),
    }
}
