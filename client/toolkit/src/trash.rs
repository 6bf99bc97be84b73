//! A user's trash, laid out as `hadoop fs -rm` does it.
//!
//! `/a/b` goes to `/user/NAME/.Trash/Current/a/b`. Where a name is taken, the time in milliseconds
//! is added to it. The cluster later renames `Current` to a time, and then deletes it.

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::TryStreamExt;
use reckonfs_client::{Client, ErrorKind, FileStatus, MkdirOptions};
use reckonfs_common::{
    host::wall_clock,
    path::{FsPath, MAX_NAME_BYTES},
    trash::{CURRENT, is_batch, trash_of},
};

use crate::walk::{Walk, stat_if_exists};

/// Of the directories that only stand for a deleted file's ancestors.
const PRIVATE: u16 = 0o700;
const TIME_DIGITS: usize = 13;
/// The cluster may rename `Current` meanwhile, and other deletes may take a name.
const ATTEMPTS: u64 = 8;

pub struct Trash<'a> {
    client: &'a Client,
    root: FsPath,
}

/// Something that was deleted.
pub struct Item {
    pub old_path: FsPath,
    /// In the trash.
    pub path: FsPath,
    pub status: FileStatus,
}

/// As much of `name` as leaves room for a time.
fn stem(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_NAME_BYTES - TIME_DIGITS)]
}

fn with_time(name: &str, time: u64) -> String {
    format!("{}{time:0TIME_DIGITS$}", stem(name))
}

fn without_time(name: &str) -> Option<&str> {
    let (stem, time) = name.split_at_checked(name.len().checked_sub(TIME_DIGITS)?)?;
    (!stem.is_empty() && time.bytes().all(|it| it.is_ascii_digit())).then_some(stem)
}

impl<'a> Trash<'a> {
    /// That of the client's user.
    pub fn of(client: &'a Client) -> Result<Self> {
        let root = FsPath::parse(&trash_of(client.user()))?;
        Ok(Self { client, root })
    }

    pub fn holds(&self, path: &FsPath) -> bool {
        path.starts_with(&self.root)
    }

    /// Moves a file or a tree here, and returns where it is.
    pub async fn take(&self, path: &FsPath) -> Result<FsPath> {
        ensure!(
            !self.root.starts_with(path),
            "{path} holds the trash; --skip-trash deletes it for good"
        );
        let mut attempt = 0;
        loop {
            self.client.stat(path).await?;
            let time = wall_clock::now() + attempt;
            let moved = async {
                let place = self.make_place(path, time).await?;
                self.client.rename(path, &place).await.map(|()| place)
            };
            attempt += 1;
            let error = match moved.await {
                Ok(place) => return Ok(place),
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::AlreadyExists if attempt < ATTEMPTS => {}
                ErrorKind::OutcomeUnknown | ErrorKind::Unavailable => return Err(error.into()),
                _ => bail!(
                    "cannot move {path} to the trash: {error}; {}",
                    self.remedy().await
                ),
            }
        }
    }

    async fn remedy(&self) -> String {
        let (home, user) = (self.root.prefix(self.root.depth() - 1), self.client.user());
        match self.client.stat(home).await {
            Ok(_) => "--skip-trash deletes it for good".to_owned(),
            Err(_) => format!(
                "have the superuser run `reckon mkdir -p {home} && reckon chown {user} {home}`, \
                 or give --skip-trash"
            ),
        }
    }

    /// Makes the directories above a free name for `path`.
    async fn make_place(&self, path: &FsPath, time: u64) -> reckonfs_client::Result<FsPath> {
        let (client, options) = (self.client, MkdirOptions::new().parents(true).mode(PRIVATE));
        let mut place = self.root.join(CURRENT)?;
        if let Some(homes) = self.root.parent().and_then(|home| home.parent()) {
            // Other users must be able to reach their own homes.
            client.mkdir_all(homes).await?;
        }
        client.mkdir_with(&place, &options).await?;
        for (depth, name) in (1..).zip(path.names()) {
            let (plain, is_last) = (place.join(name)?, depth == path.depth());
            let is_usable = match client.stat(&plain).await {
                Ok(found) => found.is_dir() && !is_last,
                Err(error) if error.kind() == ErrorKind::NotFound => true,
                Err(error) => return Err(error),
            };
            place = match is_usable {
                true => plain,
                false => place.join(&with_time(name, time))?,
            };
            if !is_last {
                client.mkdir_with(&place, &options).await?;
            }
        }
        Ok(place)
    }

    /// The newest first.
    async fn batches(&self) -> Result<Vec<FsPath>> {
        let mut batches = self.entries(&self.root, is_batch).await?;
        batches.reverse();
        Ok(batches)
    }

    /// In order of name. There are none if `directory` is not one.
    async fn entries(
        &self,
        directory: &FsPath,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Vec<FsPath>> {
        let (mut listing, mut found) = (self.client.list(directory), Vec::new());
        loop {
            match listing.try_next().await {
                Ok(Some(it)) if is_wanted(it.name()) => found.push(directory.join(it.name())?),
                Ok(Some(_)) => {}
                Err(error)
                    if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
                {
                    return Err(error.into());
                }
                Ok(None) | Err(_) => return Ok(found),
            }
        }
    }

    /// Visits what was deleted, the newest batch first. A deleted directory that was private looks
    /// like one that stands for an ancestor, so its entries are visited in its place.
    pub async fn list(&self, mut visit: impl FnMut(Item) -> Result<()>) -> Result<()> {
        for batch in self.batches().await? {
            let mut walk = Walk::new(self.client);
            walk.enter(&batch);
            while let Some((path, status)) = walk.next().await.transpose()? {
                if status.is_dir()
                    && status.mode() == PRIVATE
                    && status.owner() == self.client.user()
                {
                    walk.enter(&path);
                    continue;
                }
                let old_path = self.old_path(&batch, &path).await?;
                visit(Item {
                    old_path,
                    path,
                    status,
                })?;
            }
        }
        Ok(())
    }

    /// A time was added to a name only if the plain name is there too.
    async fn old_path(&self, batch: &FsPath, path: &FsPath) -> Result<FsPath> {
        let (mut above, mut old) = (batch.clone(), FsPath::root());
        for name in path.names().skip(batch.depth()) {
            old = old.join(match without_time(name) {
                Some(stem)
                    if stat_if_exists(self.client, &above.join(stem)?)
                        .await?
                        .is_some() =>
                {
                    stem
                }
                _ => name,
            })?;
            above = above.join(name)?;
        }
        Ok(old)
    }

    /// The last thing that was deleted at `old_path`.
    pub async fn find(&self, old_path: &FsPath) -> Result<FsPath> {
        ensure!(!old_path.is_root(), "the root is never in the trash");
        for batch in self.batches().await? {
            let mut places = vec![batch];
            for name in old_path.names() {
                let is_it = |it: &str| it == name || without_time(it) == Some(stem(name));
                for above in std::mem::take(&mut places) {
                    let mut found = self.entries(&above, is_it).await?;
                    found.sort_by_key(|it| it.name() != name);
                    if found.first().is_some_and(|it| it.name() == name) {
                        places.extend(found);
                    }
                }
            }
            if let Some(place) = places.pop() {
                return Ok(place);
            }
        }
        Err(anyhow!(
            "{old_path} is not in {}; `reckon trash list` shows what is, and a backup may have it",
            self.root
        ))
    }

    /// Moves the last thing that was deleted at `old_path` to `to`, and returns where it was.
    pub async fn restore(&self, old_path: &FsPath, to: &FsPath) -> Result<FsPath> {
        let mut attempt = 0;
        loop {
            let place = self.find(old_path).await?;
            let above = to.parent().context("the root exists")?;
            self.client.mkdir_all(above).await?;
            attempt += 1;
            match self.client.rename(&place, to).await {
                Err(error) if error.kind() == ErrorKind::NotFound && attempt < ATTEMPTS => {}
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    bail!("{to} exists; move it away, or give --to NEW_PATH")
                }
                moved => return Ok(moved.map(|()| place)?),
            }
        }
    }

    /// Deletes all that is here.
    pub async fn empty(&self) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let mut was_renamed = false;
            for entry in self.entries(&self.root, |_| true).await? {
                match self.client.remove_all(entry).await {
                    Err(error) if error.kind() == ErrorKind::NotFound => was_renamed = true,
                    removed => removed?,
                }
            }
            if !was_renamed {
                break;
            }
        }
        Ok(())
    }
}
