//! Files that are moved about and joined, but never deleted. Whatever part of that is forgotten,
//! the bytes of each must be in the namespace, and in one block at most.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures::TryStreamExt;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use reckonfs_client::{Client, ErrorKind, Result};

use crate::random_bytes;

const FILES: u64 = 24;
const DIRECTORIES: usize = 5;
const FILE_BYTES: usize = 100;
const FEWEST_FILES: usize = 16;

pub struct Heirlooms {
    home: String,
    contents: Vec<Bytes>,
    /// The first is `home`.
    directories: Vec<String>,
    files: Vec<String>,
    names: u64,
    random: StdRng,
    /// Of every file and directory that it has made.
    pub ids: BTreeSet<u64>,
}

impl Heirlooms {
    pub async fn create(client: &Client, seed: u64) -> Result<Self> {
        let mut random = StdRng::seed_from_u64(seed);
        let home = format!("/heirlooms-{seed:x}");
        let mut heirlooms = Self {
            contents: Vec::from_iter((0..FILES).map(|_| random_bytes(random.random(), FILE_BYTES))),
            directories: vec![home.clone()],
            files: Vec::new(),
            names: 0,
            ids: BTreeSet::new(),
            home,
            random,
        };
        client.mkdir(&heirlooms.home).await?;
        for _ in 0..DIRECTORIES {
            heirlooms.add_directory(client).await?;
        }
        for content in heirlooms.contents.clone() {
            let path = heirlooms.fresh_path();
            client.write(&path, content).await?;
            heirlooms.ids.insert(client.stat(&path).await?.id());
            heirlooms.files.push(path);
        }
        Ok(heirlooms)
    }

    fn fresh_path(&mut self) -> String {
        self.names += 1;
        let directory = self.random.random_range(0..self.directories.len());
        format!("{}/{}", self.directories[directory], self.names)
    }

    async fn add_directory(&mut self, client: &Client) -> Result<()> {
        let path = self.fresh_path();
        client.mkdir(&path).await?;
        self.ids.insert(client.stat(&path).await?.id());
        self.directories.push(path);
        Ok(())
    }

    /// After an error it no longer knows where its files are.
    pub async fn step(&mut self, client: &Client) -> Result<()> {
        let (file, to) = (
            self.random.random_range(1..self.files.len()),
            self.fresh_path(),
        );
        let from = match self.random.random_range(0..12) {
            0 => return self.add_directory(client).await,
            1 if self.files.len() > FEWEST_FILES => {
                let source = self.files.swap_remove(file);
                return client.concat(&self.files[file - 1], &[source]).await;
            }
            2..5 => self.directories[self.random.random_range(1..self.directories.len())].clone(),
            _ => self.files[file].clone(),
        };
        let below = |path: &str| {
            Some(path.strip_prefix(&from)?.to_owned())
                .filter(|it| it.is_empty() || it.starts_with('/'))
        };
        if below(&to).is_none() {
            client.rename(&from, &to).await?;
            for path in self.files.iter_mut().chain(&mut self.directories) {
                if let Some(rest) = below(path) {
                    *path = format!("{to}{rest}");
                }
            }
        }
        Ok(())
    }

    /// Also fails if two records have one id.
    pub async fn check(&self, client: &Client) -> Result<(), String> {
        let (mut waiting, mut ids) = (
            vec![self.home.clone(), "/lost+found".to_owned()],
            BTreeSet::new(),
        );
        let mut places = vec![Vec::new(); self.contents.len()];
        while let Some(directory) = waiting.pop() {
            let entries: Vec<_> = match client.list(&directory).try_collect().await {
                Err(error) if error.kind() == ErrorKind::NotFound && directory == "/lost+found" => {
                    continue;
                }
                entries => entries.map_err(|error| error.to_string())?,
            };
            for entry in entries {
                let path = format!("{directory}/{}", entry.name());
                if !ids.insert(entry.id()) {
                    return Err(format!("{path} has the id of another"));
                } else if entry.is_dir() {
                    waiting.push(path);
                    continue;
                }
                // Others' files may be in /lost+found too, and lack their blocks.
                let bytes = client.read(&path).await.unwrap_or_default();
                let blocks = client.block_locations(&path).await.unwrap_or_default();
                let is_inline = blocks.iter().any(|it| it.is_inline);
                for piece in bytes.chunks(FILE_BYTES) {
                    let found = self.contents.iter().position(|it| it == piece);
                    found.inspect(|&index| places[index].push((path.clone(), is_inline)));
                }
            }
        }
        // A concat copies an inline file, so one whose deletion is forgotten shares nothing.
        let is_right = |at: &[(String, bool)]| match at {
            [(_, first), (_, second)] => first != second,
            at => at.len() == 1,
        };
        match places.iter().enumerate().find(|(_, at)| !is_right(at)) {
            Some((index, at)) => Err(format!("heirloom {index} of {} is in {at:?}", self.home)),
            None => Ok(()),
        }
    }
}
