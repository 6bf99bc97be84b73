//! The layouts that the client could not guess. They only save redirects: servers recompute every place.

use quick_cache::sync::Cache;
use reckonfs_common::{
    path::FsPath,
    protocol::{namespace::Hint, routing::MapCache},
    ring::{Layout, VNode},
};

const CAPACITY: usize = 16_384;

/// Where a path's record lies, and how it would place children.
#[derive(Clone, Copy)]
pub(crate) struct Guess {
    pub vnode: VNode,
    pub layout: Layout,
    /// Where the record lay before its directory split, if that may have happened.
    pub before_split: Option<VNode>,
}

pub(crate) struct Hints {
    /// By the seed that a directory's path would give it.
    layouts: Cache<u64, Layout>,
    map_cache: MapCache,
}

impl Hints {
    pub fn new(map_cache: MapCache) -> Self {
        let layouts = Cache::new(CAPACITY);
        Self { layouts, map_cache }
    }

    pub fn guess(&self, path: &FsPath) -> Guess {
        let usual = self.usual_layout();
        walk(path, |_, natural| {
            self.layouts.get(&natural.seed).unwrap_or(usual(natural))
        })
    }

    /// Takes a server's hints for `path`. The guess rests on them alone, not on the cache.
    ///
    /// They say nothing of what is at `path` itself, unless it `is_listed`.
    pub fn learn(&self, path: &FsPath, hints: &[Hint], is_listed: bool) -> Guess {
        let (usual, known) = (self.usual_layout(), path.depth() + usize::from(is_listed));
        walk(path, |depth, natural| {
            let hint = hints.iter().find(|hint| usize::from(hint.depth) == depth);
            let layout = hint.map_or(natural, |hint| hint.layout);
            if depth < known && layout == usual(natural) {
                self.layouts.remove(&natural.seed);
            } else if depth < known {
                self.layouts.insert(natural.seed, layout);
            }
            layout
        })
    }

    /// Most directories are as new ones are.
    fn usual_layout(&self) -> fn(Layout) -> Layout {
        match self.map_cache.cluster_map().settings.split_at() {
            0 => |natural| natural,
            _ => Layout::small,
        }
    }
}

fn walk(path: &FsPath, actual: impl Fn(usize, Layout) -> Layout) -> Guess {
    let (mut parent, mut layout) = (None, Layout::ROOT);
    for (above, name) in path.names().enumerate() {
        let natural = layout.natural_child(name);
        parent = Some(layout);
        layout = actual(above + 1, natural);
    }
    let vnode = parent.map_or(VNode::ROOT, |parent| parent.place(path.name()));
    let split = parent.filter(|parent| *parent == parent.split());
    let before_split = split.map(|parent| parent.small().place(path.name()));
    Guess {
        vnode,
        layout,
        before_split: before_split.filter(|before| *before != vnode),
    }
}
