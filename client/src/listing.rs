//! A directory's entries as a stream.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use reckonfs_common::{Error, Result, path::FsPath};

use crate::{Client, FileStatus, stripes::Stripes};

/// The entries of a directory in byte order, fetched a page at a time.
///
/// It is no snapshot, but an entry that exists throughout appears exactly once. It ends after an
/// error, such as [`NotADirectory`](crate::ErrorKind::NotADirectory) for a file.
#[must_use = "a listing does nothing until it is polled"]
pub struct Listing {
    at_hand: std::vec::IntoIter<FileStatus>,
    runs: BoxStream<'static, Result<Vec<FileStatus>>>,
}

impl Listing {
    fn of(runs: impl Stream<Item = Result<Vec<FileStatus>>> + Send + 'static) -> Self {
        let (at_hand, runs) = (Default::default(), runs.fuse().boxed());
        Self { at_hand, runs }
    }
}

impl Stream for Listing {
    type Item = Result<FileStatus>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(entry) = self.at_hand.next() {
                return Poll::Ready(Some(Ok(entry)));
            }
            match ready!(self.runs.poll_next_unpin(context)?) {
                Some(run) => self.at_hand = run.into_iter(),
                None => return Poll::Ready(None),
            }
        }
    }
}

impl fmt::Debug for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listing").finish_non_exhaustive()
    }
}

impl Client {
    /// Lists a directory.
    pub fn list(&self, path: impl AsRef<str>) -> Listing {
        self.list_after(path, "")
    }

    /// Lists the entries whose names sort after `name`.
    pub fn list_after(&self, path: impl AsRef<str>, name: &str) -> Listing {
        match FsPath::parse(path.as_ref()) {
            Ok(path) => self.list_some(path, name.to_owned(), usize::MAX),
            Err(error) => Listing::of(stream::iter([Err(error)])),
        }
    }

    /// Fetches no more at a time than a caller needs who stops after `expected` entries.
    pub(crate) fn list_some(&self, path: FsPath, after: String, expected: usize) -> Listing {
        let stripes = Stripes::new(self.calls.clone(), path, after, false).expecting(expected);
        let runs = stream::try_unfold(stripes, |mut stripes| async move {
            if !stripes.is_starved() {
                return Ok::<_, Error>(None);
            }
            stripes.fetch().await?;
            Ok(Some((merge(&mut stripes), stripes)))
        });
        Listing::of(runs)
    }
}

/// Takes entries in order until a stripe runs dry, since its next name could be the least.
fn merge(stripes: &mut Stripes) -> Vec<FileStatus> {
    if stripes.is_starved() {
        return Vec::new();
    }
    let stripes = &mut stripes.stripes;
    if let [only] = &mut stripes[..] {
        let entries = Vec::from(std::mem::take(&mut only.entries)).into_iter();
        return entries
            .map(|(name, status)| FileStatus::new(name, status))
            .collect();
    }
    let mut run = Vec::with_capacity(stripes.iter().map(|stripe| stripe.entries.len()).sum());
    // The stripes that have entries, with the least head last.
    let mut order: Vec<_> = (stripes.iter_mut())
        .filter(|stripe| !stripe.entries.is_empty())
        .collect();
    order.sort_unstable_by(|one, other| other.head().cmp(&one.head()));
    while let Some(stripe) = order.pop() {
        let entry = stripe.entries.pop_front();
        run.extend(entry.map(|(name, status)| FileStatus::new(name, status)));
        if stripe.is_starved() {
            break;
        }
        if !stripe.entries.is_empty() {
            let place = order.partition_point(|other| other.head() > stripe.head());
            order.insert(place, stripe);
        }
    }
    run
}
