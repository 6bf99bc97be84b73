//! Walks a path's ancestors, checking that each exists and lets the caller through.

use std::{sync::Arc, time::Instant};

use reckonfs_common::{
    ErrorKind,
    ids::InodeId,
    path::FsPath,
    protocol::{
        namespace::{Hint, RecordKey},
        refusal::{Refusal, Routed},
        routing::Target,
    },
};

use crate::{
    namespace::{
        access::{Caller, Denied, EXECUTE},
        command::Site,
        record::{Ancestor, Growth, root_key},
    },
    serving::{
        Namespace,
        cross_bucket::peer::{PeerReply, PeerRequest, misfit},
        leases::cache::{Fetched, Pins},
    },
};

pub fn refuse(denied: Denied) -> Refusal {
    denied.0.into()
}

/// A directory, and the layouts on the way to it that are not natural.
pub struct Reached {
    pub directory: Arc<Ancestor>,
    pub hints: Vec<Hint>,
}

impl Namespace {
    /// The site of the record at `path`, which need not exist.
    pub async fn site(
        &self,
        pins: &mut Pins,
        caller: &Caller,
        path: &FsPath,
    ) -> Routed<(Site, Vec<Hint>)> {
        let Some(depth) = path.depth().checked_sub(1) else {
            return Ok((
                Site {
                    key: root_key(),
                    parent: None,
                },
                Vec::new(),
            ));
        };
        let Reached { directory, hints } = self.descend(pins, caller, path, depth).await?;
        pass_through(caller, &directory, path, depth)?;
        let key = directory.child_key(path.name());
        Ok((
            Site {
                key,
                parent: Some(directory),
            },
            hints,
        ))
    }

    /// Pins the root and the first `depth` names of `path`.
    pub async fn descend(
        &self,
        pins: &mut Pins,
        caller: &Caller,
        path: &FsPath,
        depth: usize,
    ) -> Routed<Reached> {
        let now = Instant::now();
        let mut directory = match pins.cached(InodeId(0), "", now) {
            Some(root) => root,
            None => Box::pin(self.fetch(pins, root_key(), path, 0)).await?,
        };
        let mut hints = Vec::new();
        let mut rest = &path.as_str()[1..];
        for above in 0..depth {
            let name;
            (name, rest) = rest.split_once('/').unwrap_or((rest, ""));
            pass_through(caller, &directory, path, above)?;
            directory = match pins.cached(directory.id, name, now) {
                Some(child) => child,
                None => {
                    Box::pin(self.fetch(pins, directory.child_key(name), path, above + 1)).await?
                }
            };
            let info = &directory.directory_info;
            if info.displaced || info.growth != Growth::Fixed {
                let (depth, layout) = (above as u16 + 1, info.layout);
                hints.push(Hint { depth, layout });
            }
        }
        Ok(Reached { directory, hints })
    }

    /// Pins the ancestors of `path` that exist, of which there must be `least` below the root.
    pub async fn deepest_ancestor(
        &self,
        pins: &mut Pins,
        caller: &Caller,
        path: &FsPath,
        least: usize,
    ) -> Routed<Arc<Ancestor>> {
        let most = path.depth().saturating_sub(1);
        let mut depth = least.min(most);
        let mut directory = self.descend(pins, caller, path, depth).await?.directory;
        for name in path.names().take(most).skip(depth) {
            pass_through(caller, &directory, path, depth)?;
            let child = match pins.cached(directory.id, name, Instant::now()) {
                Some(child) => Ok(child),
                None => {
                    Box::pin(self.fetch(pins, directory.child_key(name), path, depth + 1)).await
                }
            };
            match child {
                Err(Refusal::Failed(error)) if error.kind() == ErrorKind::NotFound => break,
                child => (directory, depth) = (child?, depth + 1),
            }
        }
        pass_through(caller, &directory, path, depth)?;
        Ok(directory)
    }

    /// Pins the directory at `key`. An error calls it by the first `depth` names of `path`.
    pub async fn fetch(
        &self,
        pins: &mut Pins,
        key: RecordKey,
        path: &FsPath,
        depth: usize,
    ) -> Routed<Arc<Ancestor>> {
        let ask = async {
            let asked = Instant::now();
            let request = PeerRequest::Fetch {
                key: key.clone(),
                holder: self.holder,
                covers: self.named_buckets(),
            };
            match self.ask_peer(Target::VNode(key.vnode), request).await? {
                PeerReply::Leased {
                    ancestor,
                    owner,
                    grant,
                } => Ok(Ok(Fetched {
                    ancestor,
                    owner,
                    grant,
                    asked,
                })),
                PeerReply::NoDirectory { is_file } => Ok(Err(is_file)),
                _ => Err(misfit()),
            }
        };
        pins.fetch(&key, ask).await?.map_err(|is_file| {
            let (kind, fault) = match is_file {
                true => (ErrorKind::NotADirectory, "is not a directory"),
                false => (ErrorKind::NotFound, "does not exist"),
            };
            let message = match depth == path.depth() {
                true => fault.to_owned(),
                false => format!("{} {fault}", path.prefix(depth)),
            };
            kind.because(message).into()
        })
    }
}

fn pass_through(caller: &Caller, directory: &Ancestor, path: &FsPath, depth: usize) -> Routed<()> {
    if caller.may(EXECUTE, &directory.permissions) {
        return Ok(());
    }
    caller
        .require(EXECUTE, &directory.permissions, path.prefix(depth))
        .map_err(refuse)
}
