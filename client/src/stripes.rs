//! Pages through the stripes of one directory.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use reckonfs_common::{
    ErrorKind, Result,
    ids::InodeId,
    path::FsPath,
    protocol::namespace::{MAX_PAGE, Page, Query, ReadReply, Status},
    protocol::quota::Space,
    ring::{Layout, VNode},
};

use crate::calls::{Calls, kept_moving, unexpected_reply};

/// About how many entries are fetched at a time, over all stripes.
const WINDOW: usize = 2048;
const SMALLEST_PAGE: usize = 4;

pub(crate) struct Stripe {
    vnode: VNode,
    /// Where its next page starts, unless it has no more.
    after: Option<String>,
    pub entries: VecDeque<(String, Status)>,
}

impl Stripe {
    /// The least name at hand.
    pub fn head(&self) -> Option<&str> {
        self.entries.front().map(|(name, _)| name.as_str())
    }

    /// Whether it has run dry before its end.
    pub fn is_starved(&self) -> bool {
        self.after.is_some() && self.entries.is_empty()
    }
}

pub(crate) struct Stripes {
    calls: Arc<Calls>,
    path: FsPath,
    layout: Layout,
    start: String,
    sum_files: bool,
    window: usize,
    /// Set by the first page, so that later ones cannot come from another directory.
    directory: Option<InodeId>,
    pub stripes: Vec<Stripe>,
    pub files: u64,
    pub bytes: u64,
    pub space: Space,
}

impl Stripes {
    pub fn new(calls: Arc<Calls>, path: FsPath, start: String, sum_files: bool) -> Self {
        let layout = calls.hints.guess(&path).layout;
        Self {
            stripes: unread(layout, &start),
            directory: None,
            files: 0,
            bytes: 0,
            space: Space::default(),
            calls,
            path,
            layout,
            start,
            sum_files,
            window: WINDOW,
        }
    }

    /// For a caller that will stop after about so many entries.
    pub fn expecting(self, entries: usize) -> Self {
        // Some stripes have more than their share.
        let window = WINDOW.min(entries.saturating_add(entries / 4));
        Self { window, ..self }
    }

    /// The number of entries, if they are few enough to be fetched at once.
    pub async fn count(mut self) -> Result<Option<usize>> {
        let mut count = 0;
        while self.is_starved() && count < WINDOW {
            self.fetch().await?;
            count += self
                .stripes
                .iter_mut()
                .map(|it| it.entries.drain(..).len())
                .sum::<usize>();
        }
        Ok((!self.is_starved()).then_some(count))
    }

    /// Whether some stripe has run dry before its end.
    pub fn is_starved(&self) -> bool {
        self.stripes.iter().any(Stripe::is_starved)
    }

    /// Fetches a page for every stripe that is running low.
    pub async fn fetch(&mut self) -> Result<()> {
        let deadline = self.calls.deadline();
        while Instant::now() < deadline {
            match self.try_fetch().await {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) => return Err(error.about(&self.path)),
            }
        }
        Err(kept_moving().about(&self.path))
    }

    /// False if the layout was guessed wrong, and has been corrected.
    async fn try_fetch(&mut self) -> Result<bool> {
        let limit = (self.window / self.stripes.len().max(1)).clamp(SMALLEST_PAGE, MAX_PAGE);
        let low = self
            .stripes
            .iter()
            .enumerate()
            .filter_map(|(index, stripe)| {
                let query = Query::Scan {
                    after: stripe
                        .after
                        .clone()
                        .filter(|_| stripe.entries.len() <= limit / 2)?,
                    layout: self.layout,
                    limit: limit as u16,
                    sum_files: self.sum_files,
                };
                Some((index, self.calls.request(stripe.vnode, &self.path, query)))
            });
        let (indexes, inspections): (Vec<_>, Vec<_>) = low.unzip();
        let mut pages = Vec::with_capacity(indexes.len());
        let mut directory = self.directory;
        for finding in self.calls.inspect_all(&inspections).await {
            match finding? {
                ReadReply::Page(page)
                    if *directory.get_or_insert(page.directory) == page.directory =>
                {
                    pages.push(page);
                }
                ReadReply::Page(_) | ReadReply::Elsewhere(_) if self.directory.is_some() => {
                    let message = "the directory was renamed or deleted while it was being listed";
                    return Err(ErrorKind::NotFound.because(message));
                }
                ReadReply::Page(_) => return Ok(false),
                ReadReply::Elsewhere(hints) => {
                    self.layout = self.calls.hints.learn(&self.path, &hints, true).layout;
                    self.stripes = unread(self.layout, &self.start);
                    return Ok(false);
                }
                _ => return Err(unexpected_reply()),
            }
        }
        self.directory = directory;
        for (index, page) in indexes.into_iter().zip(pages) {
            self.accept(index, page);
        }
        Ok(true)
    }

    fn accept(&mut self, index: usize, page: Page) {
        self.files += page.files;
        self.bytes += page.bytes;
        self.space += page.space;
        let stripe = &mut self.stripes[index];
        stripe.after = page.resume;
        match stripe.entries.is_empty() {
            true => stripe.entries = page.entries.into(),
            false => stripe.entries.extend(page.entries),
        }
    }
}

fn unread(layout: Layout, start: &str) -> Vec<Stripe> {
    let stripe = |vnode| Stripe {
        vnode,
        after: Some(start.to_owned()),
        entries: VecDeque::new(),
    };
    layout.vnodes().map(stripe).collect()
}
