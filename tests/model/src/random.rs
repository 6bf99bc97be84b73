//! Seeded calls over few names, so that they often meet.

use bytes::Bytes;
use rand::{
    Rng, RngExt, SeedableRng,
    rngs::{SmallRng, StdRng},
    seq::{IndexedRandom, IteratorRandom},
};
use reckonfs_client::XattrRule;

use super::{
    Op, Tree,
    op::{Replaces, SET_TIMES},
};

const NAMES: [&str; 4] = ["a", "b", "c +%", "é"];
const MODES: [u16; 8] = [0o777, 0o777, 0o777, 0o1777, 0o770, 0o755, 0o711, 0o666];

/// The same bytes for the same seed.
pub fn random_bytes(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

pub struct Dice(StdRng);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).unwrap().clone()
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }

    fn maybe(&mut self, choices: &[&str]) -> Option<String> {
        self.chance(0.6).then(|| self.pick(choices).to_owned())
    }

    /// One of a dozen or so paths below `top`.
    fn blind_path(&mut self, top: &str) -> String {
        let depth = self.pick(&[1, 1, 1, 2, 2, 3]);
        (0..depth).fold(top.to_owned(), |path, _| {
            format!("{path}/{}", self.pick(&NAMES[..2]))
        })
    }

    /// An atomic call below `top`, chosen with no knowledge of the tree.
    pub fn atomic_op(&mut self, top: &str) -> Op {
        let path = self.blind_path(top);
        match self.0.random_range(0..20) {
            0..5 => Op::Mkdir {
                path,
                stripes: self.pick(&[None, None, Some(2)]),
            },
            5..7 => Op::Create {
                path,
                overwrite: self.chance(0.5),
            },
            7..11 => Op::Rename {
                from: path,
                to: self.blind_path(top),
                overwrite: self.chance(0.5),
            },
            11..13 => Op::Remove {
                path,
                recursive: self.chance(0.5),
            },
            13 => Op::Chmod {
                path,
                mode: self.pick(&MODES),
            },
            14 => Op::Concat {
                path,
                sources: vec![self.blind_path(top)],
            },
            _ => Op::Stat(path),
        }
    }

    /// As [`Self::atomic_op`], for a cluster that has puts.
    pub fn atomic_op_or_put(&mut self, top: &str) -> Op {
        if self.chance(0.75) {
            return self.atomic_op(top);
        }
        let old = Replaces::Version(self.pick(&[1, 2]));
        Op::Put {
            path: self.blind_path(top),
            version: self.pick(&[0, 1, 1, 2, 2]),
            replaces: self.pick(&[Replaces::Nothing, Replaces::Anything, old]),
            in_parts: self.chance(0.25),
        }
    }

    fn known_path(&mut self, tree: &Tree, wanted: impl Fn(bool) -> bool) -> String {
        let known = tree
            .paths()
            .filter(|(_, is_dir)| wanted(*is_dir))
            .choose(&mut self.0);
        match known {
            Some((path, _)) if self.chance(0.92) => path.to_owned(),
            _ => self.blind_path(""),
        }
    }

    fn new_path(&mut self, tree: &Tree) -> String {
        let parent = match self.chance(0.2) {
            true => String::new(),
            false => self.known_path(tree, |is_dir| is_dir),
        };
        format!("{parent}/{}", self.pick(&NAMES))
    }

    /// Any call, mostly on paths that make sense in `tree`.
    pub fn any_op(&mut self, tree: &Tree) -> Op {
        let path = self.known_path(tree, |_| true);
        let file = self.known_path(tree, |is_dir| !is_dir);
        let name = self.pick(&["user.x", "user.y", "trusted.z"]).to_owned();
        let bytes = random_bytes(self.0.random(), self.0.random_range(0..40));
        match self.0.random_range(0..50) {
            0..7 => Op::Mkdir {
                path: self.new_path(tree),
                stripes: self.pick(&[None, None, None, Some(1), Some(20)]),
            },
            7..13 => Op::Create {
                path: self.new_path(tree),
                overwrite: self.chance(0.3),
            },
            13..16 => Op::Append { path: file, bytes },
            16..22 => Op::Rename {
                from: path,
                to: self.new_path(tree),
                overwrite: self.chance(0.5),
            },
            22 => Op::Rename {
                from: path,
                to: self.known_path(tree, |_| true),
                overwrite: true,
            },
            23..26 => Op::Remove {
                path,
                recursive: self.chance(0.4),
            },
            26 => Op::Truncate {
                path: file,
                length: self.0.random_range(0..30),
            },
            27 => {
                let count = self.pick(&[1, 2]);
                let sources = (0..count)
                    .map(|_| self.known_path(tree, |is_dir| !is_dir))
                    .collect();
                Op::Concat {
                    path: file,
                    sources,
                }
            }
            28..33 => Op::Chmod {
                path,
                mode: self.pick(&MODES),
            },
            33..35 => Op::Chown {
                path,
                owner: self.maybe(&["alice", "bob"]),
                group: self.maybe(&["staff", "ops"]),
            },
            35 => Op::SetAccessed {
                path,
                millis: self.0.random_range(0..SET_TIMES),
            },
            36..38 => {
                let rule = self.pick(&[XattrRule::Any, XattrRule::Create, XattrRule::Replace]);
                Op::SetXattr {
                    path,
                    name,
                    value: bytes,
                    rule,
                }
            }
            38 => Op::RemoveXattr { path, name },
            39..43 => Op::Stat(path),
            43..45 => Op::Read(file),
            45 => Op::Xattrs(path),
            46..49 => Op::List(path),
            _ => Op::Summary(path),
        }
    }
}
