//! Visits a remote tree in memory that follows its depth.

use anyhow::{Result, ensure};
use futures::StreamExt;
use reckonfs_client::{Client, ErrorKind, FileStatus, Listing};
use reckonfs_common::path::FsPath;

/// Gives the entries of each directory that is entered, in order and depth first.
pub struct Walk<'a> {
    client: &'a Client,
    open: Vec<(FsPath, Listing)>,
}

impl<'a> Walk<'a> {
    pub fn new(client: &'a Client) -> Self {
        let open = Vec::new();
        Self { client, open }
    }

    /// Makes this directory's entries come next.
    pub fn enter(&mut self, directory: &FsPath) {
        let listing = self.client.list(directory);
        self.open.push((directory.clone(), listing));
    }

    /// The walk goes on after an error. Cancel-safe.
    pub async fn next(&mut self) -> Option<Result<(FsPath, FileStatus)>> {
        loop {
            let (directory, listing) = self.open.last_mut()?;
            match listing.next().await {
                Some(Ok(status)) => {
                    return Some(child(directory, status.name()).map(|path| (path, status)));
                }
                Some(Err(error)) => return Some(Err(error.into())),
                None => self.open.pop(),
            };
        }
    }
}

/// `get` builds local paths from these, so a server's word is not enough.
fn child(directory: &FsPath, name: &str) -> Result<FsPath> {
    let path = directory.join(name)?;
    ensure!(
        path.name() == name && !name.is_empty(),
        "{directory}: the server listed {name:?}, which is not a name"
    );
    Ok(path)
}

pub async fn stat_if_exists(client: &Client, path: &FsPath) -> Result<Option<FileStatus>> {
    match client.stat(path).await {
        Ok(status) => Ok(Some(status)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_name_cannot_lead_elsewhere() {
        let directory = FsPath::parse("/d").unwrap();
        assert_eq!(child(&directory, "..a").unwrap().as_str(), "/d/..a");
        for name in ["", ".", "..", "../x", "a/b", "/x", "a/", "a\0"] {
            assert!(child(&directory, name).is_err(), "{name:?}");
            assert!(child(&FsPath::root(), name).is_err(), "{name:?}");
        }
    }
}
