//! One page of a bucket's keys, with those that share a delimiter rolled up.

use futures::{StreamExt, stream};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reckonfs_client::objects::{Key, Keys};
use reckonfs_common::{Result, path::FsPath, protocol::label::Label};
use s3s::{
    S3Result,
    dto::{CommonPrefix, EncodingType},
    s3_error,
};

use super::call::{Call, bucket_path};

const MAX_PAGE: i32 = 1000;
/// After this many keys of one common prefix, a new start is cheaper than reading on.
const MOST_SKIPPED: usize = 256;
const CHECKS_AT_ONCE: usize = 64;
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'*');

/// What all of S3's listings take.
pub(super) struct Selection {
    pub bucket: FsPath,
    pub prefix: String,
    delimiter: Option<String>,
    pub limit: usize,
    is_encoded: bool,
}

#[derive(Default)]
pub(super) struct Page {
    pub objects: Vec<Key>,
    pub prefixes: Vec<String>,
    /// Where the next page starts, if there is one.
    pub next: Option<String>,
}

pub(super) fn page_limit(asked: Option<i32>) -> S3Result<usize> {
    let limit = usize::try_from(asked.unwrap_or(MAX_PAGE).min(MAX_PAGE));
    limit.map_err(|_| s3_error!(InvalidArgument, "a page cannot have a negative size"))
}

impl Selection {
    pub fn new(
        bucket: &str,
        prefix: Option<String>,
        delimiter: Option<String>,
        limit: Option<i32>,
        encoding: &Option<EncodingType>,
    ) -> S3Result<Self> {
        if encoding
            .as_ref()
            .is_some_and(|it| it.as_str() != EncodingType::URL)
        {
            return Err(s3_error!(InvalidArgument, "the only encoding is url"));
        }
        Ok(Self {
            bucket: bucket_path(bucket)?,
            prefix: prefix.unwrap_or_default(),
            delimiter: delimiter.filter(|it| !it.is_empty()),
            limit: page_limit(limit)?,
            is_encoded: encoding.is_some(),
        })
    }

    /// As the reply must have it.
    pub fn spell(&self, key: String) -> String {
        match self.is_encoded {
            true => utf8_percent_encode(&key, ENCODED).to_string(),
            false => key,
        }
    }

    pub fn spelt_prefix(&self) -> Option<String> {
        Some(self.spell(self.prefix.clone()))
    }

    pub fn spelt_delimiter(&self) -> Option<String> {
        self.delimiter.clone().map(|it| self.spell(it))
    }

    pub fn spelt_prefixes(&self, prefixes: Vec<String>) -> Option<Vec<CommonPrefix>> {
        let spell = |it| CommonPrefix {
            prefix: Some(self.spell(it)),
        };
        Some(prefixes.into_iter().map(spell).collect())
    }

    pub fn common_prefix<'a>(&self, key: &'a str) -> Option<&'a str> {
        let (delimiter, rest) = (self.delimiter.as_ref()?, key.strip_prefix(&self.prefix)?);
        Some(&key[..self.prefix.len() + rest.find(delimiter)? + delimiter.len()])
    }

    pub async fn page(&self, call: &Call, after: &str) -> S3Result<Page> {
        let mut page = Page {
            next: Some(after.to_owned()).filter(|_| self.limit > 0),
            ..Page::default()
        };
        while let Some(after) = page
            .next
            .take_if(|_| page.objects.len() + page.prefixes.len() < self.limit)
        {
            let filled = self.fill(call, &mut page, after).await;
            call.explain(&self.bucket, filled).await?;
        }
        if page.objects.is_empty() && page.prefixes.is_empty() {
            call.require_bucket(&self.bucket).await?;
        }
        Ok(page)
    }

    /// The page stays short if a prefix turns out to have no objects.
    async fn fill(&self, call: &Call, page: &mut Page, mut last: String) -> Result<()> {
        let mut room = self.limit - page.objects.len() - page.prefixes.len();
        let mut keys = Keys::new(&call.client, self.bucket.clone(), &self.prefix, room + 1);
        let enters = |key: &str| self.common_prefix(key).is_none();
        let (mut prefixes, mut skipped) = (Vec::new(), 0);
        let mut entered = keys.seek(&last, enters).await?;
        loop {
            let key = match entered.take() {
                Some(key) => key,
                None => match keys.next().await? {
                    Some(key) if key.status.is_dir() && enters(&key.text) => {
                        entered = keys.enter(key).await?;
                        continue;
                    }
                    Some(key) => key,
                    None => break,
                },
            };
            let common = self.common_prefix(&key.text);
            if let Some(common) = common.filter(|&it| it <= last.as_str()) {
                skipped += 1;
                if skipped % MOST_SKIPPED == 0 {
                    let beyond = format!("{common}{}", char::MAX).max(key.text.clone());
                    entered = keys.seek(&beyond, enters).await?;
                }
                continue;
            } else if room == 0 {
                page.next = Some(last);
                break;
            }
            (room, skipped) = (room - 1, 0);
            common.unwrap_or(&key.text).clone_into(&mut last);
            match common {
                Some(_) => prefixes.push((last.clone(), key.status.label() == Label::Implied)),
                None => page.objects.push(key),
            }
        }
        // Another protocol may have taken the last file out of an implied directory.
        let check = |(prefix, is_implied): (String, bool)| async move {
            let keys = Keys::new(&call.client, self.bucket.clone(), &prefix, 1);
            (!is_implied || keys.any().await.unwrap_or(true)).then_some(prefix)
        };
        let kept: Vec<_> = stream::iter(prefixes)
            .map(check)
            .buffered(CHECKS_AT_ONCE)
            .collect()
            .await;
        page.prefixes.extend(kept.into_iter().flatten());
        Ok(())
    }
}
