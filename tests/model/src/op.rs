//! The calls, in a form that both a cluster and the model can answer.

use std::{
    collections::BTreeMap,
    time::{Duration, UNIX_EPOCH},
};

use bytes::Bytes;
use futures::TryStreamExt;
use reckonfs_client::{Client, CreateOptions, ErrorKind, FileStatus, MkdirOptions, XattrRule};
use reckonfs_common::{
    path::FsPath,
    protocol::{label::ETag, upload::Remarks},
};

use super::random_bytes;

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
    /// An atomic write of one of a few contents.
    Put {
        path: String,
        version: u8,
        replaces: Replaces,
        in_parts: bool,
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

#[derive(Clone, Copy, Debug)]
pub enum Replaces {
    Nothing,
    Anything,
    Version(u8),
}

/// The bytes and the ETag of one of a few contents. The last is too long to be inline.
pub fn version(number: u8) -> (Bytes, ETag) {
    let length = [0, 10, 5000][usize::from(number)];
    (random_bytes(number.into(), length), ETag::md5([number; 16]))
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
            Self::Put {
                path,
                version,
                replaces,
                in_parts,
            } => {
                let put = put(client, path.parse()?, *version, *replaces, *in_parts);
                // An upload that has expired, or met bad disks, has had no effect.
                Box::pin(put).await.map_err(|error| match error.kind() {
                    ErrorKind::LeaseLost | ErrorKind::Io => {
                        ErrorKind::Unavailable.because(error.to_string())
                    }
                    _ => error,
                })?;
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

async fn put(
    client: &Client,
    path: FsPath,
    number: u8,
    replaces: Replaces,
    in_parts: bool,
) -> reckonfs_client::Result<()> {
    let options = match replaces {
        Replaces::Nothing => CreateOptions::new(),
        Replaces::Anything => CreateOptions::new().overwrite(true),
        Replaces::Version(old) => CreateOptions::new().if_etag(&version(old).1.to_string()),
    };
    let (bytes, etag) = version(number);
    let remarks = || Remarks {
        etag: Some(etag),
        description: None,
    };
    if !in_parts {
        return client.put(path, bytes, &options, remarks()).await;
    }
    let upload = client.begin_upload(path, &options, None).await?;
    let completed = async {
        let half = bytes.len() / 2;
        for (number, part) in [(2, half..bytes.len()), (3, 0..half), (1, 0..half)] {
            let mut writer = client.write_part(&upload, number, &options).await?;
            writer.write_bytes(bytes.slice(part)).await?;
            writer.close_with(remarks()).await?;
        }
        let parts = vec![(1, etag), (2, etag)];
        (client.complete_upload(&upload, parts, &options, remarks())).await
    };
    let outcome = completed.await;
    if outcome.is_err() {
        // Otherwise it expires.
        drop(client.abort_upload(&upload).await);
    }
    outcome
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
