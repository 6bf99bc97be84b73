//! The client's copy of `mv` entries. It only saves redirects: servers recompute every place.

use quick_cache::sync::Cache;
use reckonfs_common::{
    path::FsPath,
    protocol::namespace::Hint,
    ring::{Layout, VNode},
};

const CAPACITY: usize = 16_384;

/// Where a path's record lies, and how it would place children.
#[derive(Clone, Copy)]
pub(crate) struct Guess {
    pub vnode: VNode,
    pub layout: Layout,
}

/// Layouts of displaced directories, by the seed that their path would give them.
pub(crate) struct Hints(Cache<u64, Layout>);

impl Hints {
    pub fn new() -> Self {
        Self(Cache::new(CAPACITY))
    }

    pub fn guess(&self, path: &FsPath) -> Guess {
        walk(path, |_, natural| self.0.get(&natural.seed))
    }

    /// Takes a server's entries for `path`. The guess rests on them alone, not on the cache.
    pub fn learn(&self, path: &FsPath, hints: &[Hint]) -> Guess {
        walk(path, |depth, natural| {
            let hint = hints.iter().find(|hint| usize::from(hint.depth) == depth);
            match hint {
                Some(hint) => self.0.insert(natural.seed, hint.layout),
                None => drop(self.0.remove(&natural.seed)),
            }
            hint.map(|hint| hint.layout)
        })
    }
}

fn walk(path: &FsPath, displaced: impl Fn(usize, Layout) -> Option<Layout>) -> Guess {
    let (mut parent, mut layout) = (None, Layout::ROOT);
    for (above, name) in path.names().enumerate() {
        let natural = layout.natural_child(name);
        parent = Some(layout);
        layout = displaced(above + 1, natural).unwrap_or(natural);
    }
    let vnode = parent.map_or(VNode::ROOT, |parent| parent.place(path.name()));
    Guess { vnode, layout }
}
