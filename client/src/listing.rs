//! A directory's entries as a stream.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use reckonfs_common::{Error, Result, path::FsPath};

use crate::{Client, FileStatus, stripes::Stripes};

/// The entries of a directory in byte order, fetched a page at a time.
///
/// It is no snapshot, but an entry that exists throughout appears exactly once. It ends after an
/// error, such as [`NotADirectory`](crate::ErrorKind::NotADirectory) for a file.
#[must_use = "a listing does nothing until it is polled"]
pub struct Listing(BoxStream<'static, Result<FileStatus>>);

impl Stream for Listing {
    type Item = Result<FileStatus>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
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
        let stripes = match FsPath::parse(path.as_ref()) {
            Ok(path) => Stripes::new(self.calls.clone(), path, name.to_owned(), false),
            Err(error) => return Listing(stream::iter([Err(error)]).boxed()),
        };
        let runs = stream::try_unfold(stripes, |mut stripes| async move {
            if !stripes.is_starved() {
                return Ok::<_, Error>(None);
            }
            stripes.fetch().await?;
            let run = merge(&mut stripes).into_iter().map(Ok);
            Ok(Some((stream::iter(run), stripes)))
        });
        Listing(runs.try_flatten().boxed())
    }
}

/// Takes entries in order until a stripe runs dry, since its next name could be the least.
fn merge(stripes: &mut Stripes) -> Vec<FileStatus> {
    let mut run = Vec::new();
    while !stripes.is_starved() {
        let heads = stripes.stripes.iter().enumerate();
        let least = heads.filter_map(|(index, stripe)| Some((&stripe.entries.front()?.0, index)));
        let Some((_, index)) = least.min() else {
            break;
        };
        let entry = stripes.stripes[index].entries.pop_front();
        run.extend(entry.map(|(name, status)| FileStatus::new(name, status)));
    }
    run
}
