//! Walks a tree in the byte order of whole keys, from any key on.
//!
//! A directory's key ends in a slash. So `a-b` comes before `a/`, although the name `a` comes first.

use futures::{TryStreamExt, future::join};
use reckonfs_common::{
    ErrorKind, Result,
    path::{FsPath, MAX_NAME_BYTES},
    protocol::label::Label,
};

use crate::{Client, FileStatus, Listing};

pub struct Key {
    /// The path below the top directory.
    pub text: String,
    pub status: FileStatus,
}

/// The keys that start with a prefix. It passes over each directory, unless told to [enter](Self::enter).
pub struct Keys {
    client: Client,
    top: FsPath,
    prefix: String,
    expected: usize,
    /// From the outermost.
    frames: Vec<Frame>,
}

/// A directory that is being listed.
struct Frame {
    key: String,
    entries: Listing,
    /// The entry with the least name that has been fetched and not used.
    next: Option<FileStatus>,
    is_exhausted: bool,
    /// Entries whose names have passed, and whose keys are yet to come. The last comes first.
    deferred: Vec<FileStatus>,
}

/// The directory has gone, or never was one.
fn is_absence(kind: ErrorKind) -> bool {
    matches!(
        kind,
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidPath
    )
}

/// The entry's key within its directory.
fn sort_key(entry: &FileStatus) -> impl Iterator<Item = u8> {
    entry.name().bytes().chain(entry.is_dir().then_some(b'/'))
}

impl Frame {
    async fn peek(&mut self) -> Result<Option<&FileStatus>> {
        if self.next.is_none() && !self.is_exhausted {
            self.next = match self.entries.try_next().await {
                Err(error) if is_absence(error.kind()) => None,
                entry => entry?,
            };
            self.is_exhausted = self.next.is_none();
        }
        Ok(self.next.as_ref())
    }

    async fn pop(&mut self) -> Result<Option<FileStatus>> {
        loop {
            self.peek().await?;
            let comes_first = |waiting: &mut FileStatus| {
                let next = self.next.as_ref();
                next.is_none_or(|next| sort_key(waiting).lt(next.name().bytes()))
            };
            if let Some(entry) = self.deferred.pop_if(comes_first) {
                return Ok(Some(entry));
            }
            match self.next.take() {
                Some(entry) if entry.is_dir() => self.deferred.push(entry),
                entry => return Ok(entry),
            }
        }
    }
}

impl Keys {
    /// `expected` is about how many keys will be taken.
    pub fn new(client: &Client, top: FsPath, prefix: &str, expected: usize) -> Self {
        Self {
            client: client.clone(),
            top,
            prefix: prefix.to_owned(),
            expected,
            frames: Vec::new(),
        }
    }

    /// Goes to the first key above `after`, entering the directories that `enters` allows on the
    /// way. Returns the directory that the prefix names, if it is an object and above `after`.
    pub async fn seek(
        &mut self,
        after: &str,
        enters: impl Fn(&str) -> bool,
    ) -> Result<Option<Key>> {
        self.frames.clear();
        let prefix = self.prefix.clone();
        let is_inclusive = after < prefix.as_str();
        let bound = after.max(&prefix);
        let mut start = prefix.rfind('/').map_or(0, |slash| slash + 1);
        // A doubled slash would lead to another directory's keys.
        if !bound.starts_with(&prefix) || prefix.starts_with('/') || prefix.contains("//") {
            return Ok(None);
        }
        loop {
            let (key, rest) = bound.split_at(start);
            let from = rest.split_inclusive('/').next().unwrap_or_default();
            let Some(mut frame) = self.open(key, from) else {
                return Ok(None);
            };
            let is_named = is_inclusive && key == prefix && !key.is_empty();
            let names = match is_named {
                true => vec![""],
                false => names_passed(from, is_inclusive),
            };
            let paths = names.iter().map(|name| format!("{}/{key}{name}", self.top));
            let paths = Vec::from_iter(paths);
            let first = async { frame.peek().await.map(drop) };
            let (passed, first) = join(self.client.stat_many(&paths), first).await;
            first?;
            let passed = passed
                .into_iter()
                .filter(|it| !it.as_ref().is_err_and(|it| is_absence(it.kind())));
            let mut passed = passed.collect::<Result<Vec<_>>>()?;
            if is_named {
                let own = passed.pop().filter(FileStatus::is_dir);
                let text = key.to_owned();
                return self
                    .push(frame, own.map(|status| Key { text, status }))
                    .await;
            }
            passed.retain(|it| it.is_dir() || is_inclusive && it.name() == from);
            let within = passed.pop_if(|it| sort_key(it).eq(from.bytes()) && it.is_dir());
            frame.deferred = passed;
            self.frames.push(frame);
            start += from.len();
            if within.is_none() || !enters(&bound[..start]) {
                return Ok(None);
            }
        }
    }

    pub async fn next(&mut self) -> Result<Option<Key>> {
        while let Some(frame) = self.frames.last_mut() {
            let Some(status) = frame.pop().await? else {
                self.frames.pop();
                continue;
            };
            let slash = if status.is_dir() { "/" } else { "" };
            let text = [&frame.key, status.name(), slash].concat();
            if text.starts_with(&self.prefix) {
                return Ok(Some(Key { text, status }));
            }
            self.frames.clear();
        }
        Ok(None)
    }

    /// Whether any object has the prefix.
    pub async fn any(mut self) -> Result<bool> {
        if self.seek("", |_| true).await?.is_some() {
            return Ok(true);
        }
        while let Some(key) = self.next().await? {
            if key.status.label() != Label::Implied || self.enter(key).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Goes into the directory that has just come. Gives it back if it is an object itself.
    pub async fn enter(&mut self, directory: Key) -> Result<Option<Key>> {
        match self.open(&directory.text, "") {
            Some(frame) => self.push(frame, Some(directory)).await,
            None => Ok(None),
        }
    }

    /// A directory that was not put as an object shows as one only while nothing else shows it.
    async fn push(&mut self, mut frame: Frame, directory: Option<Key>) -> Result<Option<Key>> {
        let is_empty = frame.peek().await?.is_none();
        self.frames.push(frame);
        Ok(directory.filter(|it| match it.status.label() {
            Label::Marker { .. } | Label::Given(_) => true,
            Label::None => is_empty,
            Label::Implied => false,
        }))
    }

    /// `None` if the key is no path.
    fn open(&self, key: &str, after: &str) -> Option<Frame> {
        let path = self.top.join(key).ok()?;
        Some(Frame {
            key: key.to_owned(),
            entries: self.client.list_some(path, after.to_owned(), self.expected),
            next: None,
            is_exhausted: false,
            deferred: Vec::new(),
        })
    }
}

/// The names up to `from` that may have a key from there on, the shortest first.
fn names_passed(from: &str, is_inclusive: bool) -> Vec<&str> {
    let cuts = from.char_indices().filter(|&(_, next)| next <= '/');
    let whole = (!from.ends_with('/')).then_some(from.len());
    let ends = cuts.map(|(end, _)| end).chain(whole);
    // Under a prefix, a shorter name has no key that starts with it.
    let ends = ends.filter(|&end| !is_inclusive || end == from.len());
    let ends = ends.filter(|end| (1..=MAX_NAME_BYTES).contains(end));
    ends.map(|end| &from[..end]).collect()
}
