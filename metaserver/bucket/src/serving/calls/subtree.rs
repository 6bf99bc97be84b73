//! Looks below a directory that is about to be deleted or replaced. It has been revoked, so
//! nothing below it changes meanwhile.

use std::sync::Arc;

use futures::{StreamExt, future::try_join_all, stream::FuturesUnordered};
use reckonfs_common::{
    level::Since,
    protocol::{namespace::RecordKey, refusal::Routed, routing::Target},
};

use super::resolve::refuse;
use crate::{
    namespace::{
        BucketMachine, Listed,
        access::{Caller, EXECUTE, READ, WRITE},
        contended,
        record::{Ancestor, Growth},
    },
    serving::{
        Namespace,
        bucket::{Bucket, Scope},
        cross_bucket::peer::{PeerReply, PeerRequest, Search, misfit},
    },
};

const PAGE: u32 = 512;
const SEARCHES_AT_ONCE: usize = 32;
const FULL_ACCESS: u8 = READ | WRITE | EXECUTE;

/// One stripe of `directory` that is yet to be searched.
struct Unsearched {
    directory: Arc<Ancestor>,
    after: RecordKey,
    search: Search,
}

fn leads(directory: &Arc<Ancestor>, search: Search) -> Vec<Unsearched> {
    let lead = |vnode| Unsearched {
        directory: directory.clone(),
        after: RecordKey {
            vnode,
            parent: directory.id,
            name: String::new(),
        },
        search: search.clone(),
    };
    directory.directory_info.layout.vnodes().map(lead).collect()
}

/// As in HDFS, an empty directory needs no rights of its own to be deleted.
fn leads_for_removal(caller: &Caller, directory: Ancestor) -> Vec<Unsearched> {
    let directory = Arc::new(directory);
    if !caller.may(FULL_ACCESS, &directory.permissions) {
        return leads(&directory, Search::AnyEntry);
    }
    let mut found = leads(&directory, Search::Directories);
    if caller.is_held_by_sticky_bit(&directory.permissions) {
        found.extend(leads(
            &directory,
            Search::EntryNotOwnedBy(caller.name().to_owned()),
        ));
    }
    found
}

impl Bucket {
    pub async fn search(&self, after: &RecordKey, search: &Search) -> Routed<PeerReply> {
        let listed = match search {
            Search::Directories => Listed::Directories,
            _ => Listed::All,
        };
        self.read(Scope::Stripe(after.vnode, after.parent), |store| {
            let (mut matched, mut directories, mut visited) = (false, Vec::new(), 0);
            let resume = BucketMachine::children(store, after, listed, |key, record| {
                visited += 1;
                match search {
                    Search::AtLeast(_, least) => {
                        matched = visited >= *least;
                        return !matched;
                    }
                    Search::AnyEntry => matched = true,
                    Search::EntryNotOwnedBy(user) => matched = record.permissions.owner != *user,
                    Search::Directories => directories.extend(record.ancestor(&key)),
                }
                !matched && visited < PAGE
            })?;
            Ok(PeerReply::Searched {
                matched,
                directories,
                resume,
            })
        })
        .await
    }
}

impl Namespace {
    /// Whether the search matched, the directories that it listed, and whether the stripe has more.
    async fn follow(&self, lead: &mut Unsearched) -> Routed<(bool, Vec<Ancestor>, bool)> {
        let request = PeerRequest::Search {
            after: lead.after.clone(),
            search: lead.search.clone(),
        };
        match self
            .ask_peer(Target::VNode(lead.after.vnode), request)
            .await?
        {
            PeerReply::Searched {
                matched,
                directories,
                resume,
            } => {
                let more = resume.map(|name| lead.after.name = name).is_some();
                Ok((matched, directories, more))
            }
            _ => Err(misfit()),
        }
    }

    pub async fn is_empty(&self, directory: Ancestor) -> Routed<bool> {
        Ok(!self.any_stripe_matches(directory, Search::AnyEntry).await?)
    }

    pub async fn has_stripe_of(&self, directory: Ancestor, entries: u32) -> Routed<bool> {
        self.any_stripe_matches(directory, Search::AtLeast(Since, entries))
            .await
    }

    async fn any_stripe_matches(&self, directory: Ancestor, search: Search) -> Routed<bool> {
        let mut leads = leads(&Arc::new(directory), search);
        let stripes = try_join_all(leads.iter_mut().map(|lead| self.follow(lead))).await?;
        Ok(stripes.iter().any(|(matched, ..)| *matched))
    }

    /// Fails unless the caller could delete everything below `top` one entry at a time.
    pub async fn check_removal(&self, caller: &Caller, top: Ancestor) -> Routed<()> {
        let mut waiting = leads_for_removal(caller, top);
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < SEARCHES_AT_ONCE
                && let Some(mut lead) = waiting.pop()
            {
                running.push(async move { (self.follow(&mut lead).await, lead) });
            }
            let Some((found, lead)) = running.next().await else {
                return Ok(());
            };
            let (matched, directories, more) = found?;
            if matched {
                let what = format!(
                    "the directory {:?} in the tree",
                    lead.directory.place.key.name
                );
                caller
                    .require(FULL_ACCESS, &lead.directory.permissions, &what)
                    .map_err(refuse)?;
                let reason =
                    format!("does not own every entry of {what}, which has the sticky bit");
                return Err(refuse(caller.denied(reason)));
            }
            if directories
                .iter()
                .any(|found| found.directory_info.growth == Growth::Splitting)
            {
                return Err(contended());
            }
            waiting.extend(more.then_some(lead));
            waiting.extend(
                directories
                    .into_iter()
                    .flat_map(|found| leads_for_removal(caller, found)),
            );
        }
    }
}
