//! A user who writes, appends to, flushes, renames, lists, reads and deletes files of its own, and
//! remembers every byte that was acknowledged.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use futures::TryStreamExt;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use reckonfs_client::{Client, Error, ErrorKind, FileWriter};
use tokio::io::AsyncWriteExt;

use crate::{Inventory, random_bytes};

/// Each is checked at the end, and their replicas are copied whenever a server is wiped.
const MOST_FILES: usize = 12;

struct File {
    first_path: String,
    path: String,
    /// All that was sent. The file may hold more of it than was acknowledged, but nothing else.
    sent: Vec<u8>,
    acknowledged: usize,
}

/// A file that a call with an unknown outcome was made on. It is left alone from then on.
struct Doubt {
    file: File,
    /// It is under its path or this one.
    renamed_to: Option<String>,
    may_be_absent: bool,
}

enum Failure {
    /// An error that the promises allow while servers are down.
    Excused(Error),
    /// One that they allow while disks are full or failing.
    BadDisk(Error),
    Broken(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown | ErrorKind::LeaseLost => {
                Self::Excused(error)
            }
            ErrorKind::StorageFull | ErrorKind::Io => Self::BadDisk(error),
            kind => Self::Broken(format!("{kind:?}: {error}")),
        }
    }
}

pub struct FileUser {
    pub client: Client,
    inventory: Arc<Inventory>,
    home: String,
    /// Where the files are. Both lie in `home`.
    directories: [String; 2],
    random: StdRng,
    names: u64,
    files: Vec<File>,
    doubts: Vec<Doubt>,
    pub excused: Vec<Error>,
    pub expects_bad_disks: bool,
}

impl FileUser {
    pub async fn new(client: Client, home: String, seed: u64, inventory: Arc<Inventory>) -> Self {
        let directories = ["a", "b"].map(|name| format!("{home}/{name}"));
        for directory in &directories {
            client.mkdir_all(directory).await.unwrap();
        }
        Self {
            client,
            inventory,
            home,
            directories,
            random: StdRng::seed_from_u64(seed),
            names: 0,
            files: Vec::new(),
            doubts: Vec::new(),
            excused: Vec::new(),
            expects_bad_disks: false,
        }
    }

    pub async fn step(&mut self) -> Result<(), String> {
        let choice = self.random.random_range(0..11);
        if choice == 10 {
            return self.move_directory().await;
        }
        let is_new = self.files.is_empty() || choice < 3 && self.files.len() < MOST_FILES;
        let file = if is_new {
            let path = self.fresh_path();
            File {
                first_path: path.clone(),
                path,
                sent: Vec::new(),
                acknowledged: 0,
            }
        } else {
            let place = self.random.random_range(0..self.files.len());
            self.files.swap_remove(place)
        };
        let mut doubt = Doubt {
            file,
            renamed_to: None,
            may_be_absent: is_new,
        };
        let path = doubt.file.path.clone();
        let (action, outcome) = match choice {
            0 | 1 if is_new => ("write", self.write(&mut doubt.file).await),
            _ if is_new => ("create", self.stream(&mut doubt, true).await),
            0..=2 => ("delete", self.delete(&mut doubt).await),
            3 | 4 => ("append", self.stream(&mut doubt, false).await),
            5 | 6 => ("rename", self.rename(&mut doubt).await),
            7 | 8 => ("read", self.check(&doubt.file).await),
            _ => ("list", self.check_listing(Some(&doubt.file)).await),
        };
        match outcome {
            Ok(()) if action == "delete" => {}
            Ok(()) => self.files.push(doubt.file),
            Err(Failure::BadDisk(error)) if !self.expects_bad_disks => {
                return Err(format!("{action} {path}: {error}"));
            }
            Err(Failure::Excused(error) | Failure::BadDisk(error)) => {
                self.excused.push(error.about(format!("{action} {path}")));
                self.doubts.push(doubt);
            }
            Err(Failure::Broken(what)) => return Err(format!("{action} {path}: {what}")),
        }
        Ok(())
    }

    /// Renames a directory, whose files must then be gone from under the old name at once.
    async fn move_directory(&mut self) -> Result<(), String> {
        self.names += 1;
        let which = self.random.random_range(0..2);
        let from = self.directories[which].clone();
        let to = format!("{}/{}", self.home, self.names);
        let renamed = self.client.rename(&from, &to).await;
        renamed.map_err(|error| format!("rename {from}: {:?}: {error}", error.kind()))?;
        let moved = |path: &str| {
            Some(format!(
                "{to}/{}",
                path.strip_prefix(&from)?.strip_prefix('/')?
            ))
        };
        for file in &mut self.files {
            let Some(new) = moved(&file.path) else {
                continue;
            };
            let old = std::mem::replace(&mut file.path, new);
            match self.client.stat(&old).await {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                found => return Err(format!("a stale path, {old}, gives {found:?}")),
            }
        }
        for doubt in &mut self.doubts {
            for path in doubt.renamed_to.iter_mut().chain([&mut doubt.file.path]) {
                if let Some(new) = moved(path) {
                    *path = new;
                }
            }
        }
        self.directories[which] = to;
        Ok(())
    }

    /// With all faults lifted, no error is excused.
    pub async fn check_all(&self) -> Result<(), String> {
        let all = async {
            for file in &self.files {
                self.check(file).await?;
            }
            for doubt in &self.doubts {
                self.check_doubt(doubt).await?;
            }
            self.check_listing(None).await
        };
        all.await.map_err(|failure| match failure {
            Failure::Excused(error) | Failure::BadDisk(error) => {
                format!("after the faults: {error}")
            }
            Failure::Broken(what) => format!("after the faults: {what}"),
        })
    }

    fn fresh_path(&mut self) -> String {
        self.names += 1;
        let directory = &self.directories[self.random.random_range(0..2)];
        format!("{directory}/{}", self.names)
    }

    /// Mostly small, and now and then across the end of a block.
    fn fresh_bytes(&mut self, file: &mut File) -> Bytes {
        let length = match self.random.random_range(0..100) {
            0 => self.random.random_range(1_000_000..1_200_000),
            1..10 => self.random.random_range(0..100_000),
            _ => self.random.random_range(0..3000),
        };
        let bytes = random_bytes(self.random.random(), length);
        file.sent.extend_from_slice(&bytes);
        bytes
    }

    async fn write(&mut self, file: &mut File) -> Result<(), Failure> {
        let bytes = self.fresh_bytes(file);
        self.client.write(&file.path, bytes).await?;
        self.note_closed(file).await
    }

    async fn note_closed(&self, file: &mut File) -> Result<(), Failure> {
        file.acknowledged = file.sent.len();
        let id = self.client.stat(&file.path).await?.id();
        let blocks = self.client.block_locations(&file.path).await?;
        let blocks = blocks.iter().filter(|it| !it.is_inline);
        let blocks = Vec::from_iter(blocks.map(|it| (it.id, it.length)));
        let noted = self.inventory.note(&file.first_path, id, &blocks);
        noted.map_err(Failure::Broken)
    }

    async fn stream(&mut self, doubt: &mut Doubt, create: bool) -> Result<(), Failure> {
        let file = &mut doubt.file;
        let mut writer: FileWriter = match create {
            true => self.client.create(&file.path).await?,
            false => self.client.append(&file.path).await?,
        };
        doubt.may_be_absent = false;
        for _ in 0..self.random.random_range(0..3) {
            writer.write_bytes(self.fresh_bytes(file)).await?;
            writer.flush().await.map_err(Error::from)?;
            file.acknowledged = file.sent.len();
            if self.random.random() {
                self.check(file).await?;
            }
        }
        writer.write_bytes(self.fresh_bytes(file)).await?;
        writer.close().await?;
        self.note_closed(file).await
    }

    async fn rename(&mut self, doubt: &mut Doubt) -> Result<(), Failure> {
        let to = self.fresh_path();
        doubt.renamed_to = Some(to.clone());
        self.client.rename(&doubt.file.path, &to).await?;
        doubt.file.path = to;
        Ok(())
    }

    async fn delete(&mut self, doubt: &mut Doubt) -> Result<(), Failure> {
        doubt.may_be_absent = true;
        self.inventory.delete(&doubt.file.first_path);
        Ok(self.client.remove(&doubt.file.path).await?)
    }

    async fn check(&self, file: &File) -> Result<(), Failure> {
        compare(file, &self.client.read(&file.path).await?)
    }

    async fn check_doubt(&self, doubt: &Doubt) -> Result<(), Failure> {
        let mut copies = 0;
        for path in doubt.renamed_to.iter().chain([&doubt.file.path]) {
            match self.client.read(path).await {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                found => compare(&doubt.file, &found?)?,
            }
            copies += 1;
        }
        match (copies, doubt.may_be_absent) {
            (1, _) | (0, true) => Ok(()),
            _ => Err(Failure::Broken(format!(
                "{} exists {copies} times",
                doubt.file.path
            ))),
        }
    }

    async fn check_listing(&self, in_hand: Option<&File>) -> Result<(), Failure> {
        let mut listed = BTreeSet::new();
        for directory in &self.directories {
            let entries: Vec<_> = self.client.list(directory).try_collect().await?;
            if !entries.is_sorted_by(|one, next| one.name() < next.name()) {
                return Err(Failure::Broken(format!(
                    "{directory} is listed out of order"
                )));
            }
            listed.extend(
                entries
                    .iter()
                    .map(|it| format!("{directory}/{}", it.name())),
            );
        }
        for doubt in &self.doubts {
            for path in doubt.renamed_to.iter().chain([&doubt.file.path]) {
                listed.remove(path);
            }
        }
        let known = self.files.iter().chain(in_hand);
        let known: BTreeSet<_> = known.map(|file| file.path.clone()).collect();
        if listed == known {
            return Ok(());
        }
        let (lost, stray) = (&known - &listed, &listed - &known);
        Err(Failure::Broken(format!(
            "a listing lacks {lost:?} and has {stray:?}"
        )))
    }
}

fn compare(file: &File, found: &[u8]) -> Result<(), Failure> {
    let (path, length, acknowledged) = (&file.path, found.len(), file.acknowledged);
    let broken = if length < acknowledged {
        format!("{path} has {length} of {acknowledged} acknowledged bytes")
    } else if !file.sent.starts_with(found) {
        format!("{path} has bytes that were never written")
    } else {
        return Ok(());
    };
    Err(Failure::Broken(broken))
}
