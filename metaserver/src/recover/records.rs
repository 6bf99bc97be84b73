//! Makes the records one tree again, in which no two files share a block.
//!
//! A bucket that has lost the end of its log has undone its half of some renames and concats, and
//! forgotten directories whose entries lie in other buckets.

use std::collections::{BTreeMap, HashMap, HashSet};

use reckonfs_common::{
    Result,
    ids::{BlockId, InodeId},
    placement::{
        Copies,
        ledger::{BlockState, LedgerPage},
    },
    protocol::{
        label::Label,
        namespace::RecordKey,
        upload::{STAGING_ID, Shelf},
    },
    ring::Layout,
};
use tracing::warn;

use super::{id_set::IdSet, plan::Plan};
use crate::{
    backup::Contents,
    namespace::{
        access::Permissions,
        command::Amendment,
        ops::split::name_with_id,
        record::{Ancestor, Body, DirectoryInfo, File, Growth, ROOT_ID, Record, root_key},
        tables::values::{Queue, Unlinked},
    },
};

const LOST_AND_FOUND: &str = "lost+found";

/// What one reading of all the records shows.
pub struct Census<'a> {
    pub contents: &'a Contents,
    pub now: u64,
    pub ledger: BTreeMap<BlockId, LedgerPage>,
    /// The blocks that files name.
    pub named: IdSet,
    /// Those of them that the ledger does not show as their files do.
    pub misjudged: Vec<(BlockId, BlockState)>,
    /// Those that it shows with another class than their file's.
    pub misclassed: Vec<(BlockId, Copies)>,
    /// Those that are dead, or named twice.
    contested: HashSet<BlockId>,
    twins: HashSet<InodeId>,
    parent_of: HashMap<InodeId, InodeId>,
    /// Of the directories that a split may have changed, and is not changing.
    layouts: HashMap<InodeId, Layout>,
    /// The directories that have entries, and whether a rewound bucket has one of those.
    parents: HashMap<InodeId, bool>,
    /// The directories whose own records are in rewound buckets.
    rewound: HashSet<InodeId>,
    /// The root, and its entries that may serve as `/lost+found`.
    top: BTreeMap<RecordKey, Record>,
}

impl<'a> Census<'a> {
    pub fn take(contents: &'a Contents, now: u64) -> Result<Self> {
        let mut census = Self {
            contents,
            now,
            ledger: contents.ledger()?,
            named: IdSet::default(),
            misjudged: Vec::new(),
            misclassed: Vec::new(),
            contested: HashSet::new(),
            twins: HashSet::new(),
            parent_of: HashMap::new(),
            layouts: HashMap::new(),
            parents: HashMap::new(),
            rewound: HashSet::new(),
            top: BTreeMap::new(),
        };
        let mut inodes = IdSet::default();
        contents.records(|key, record| {
            // The low bits name the bucket, and the high ones count.
            if !inodes.insert(record.id.0.rotate_right(12)) {
                census.twins.insert(record.id);
            }
            census.count(key, record);
            Ok(())
        })?;
        Ok(census)
    }

    fn count(&mut self, key: RecordKey, record: Record) {
        let is_rewound = self.is_rewound(&key);
        *self.parents.entry(key.parent).or_default() |= is_rewound;
        if let Some(file) = record.file() {
            // A scratch's last block is never sealed, even once its writer has gone.
            let is_scratch = key.parent == STAGING_ID && Shelf::Scratch.holds(&key.name);
            let last = file.blocks.last().filter(|_| is_scratch).copied();
            let open = file.open_block().or(last).map(|it| it.id);
            for block in file.blocks.iter().map(|it| it.id) {
                let state = match Some(block) == open {
                    true => BlockState::Writing,
                    false => BlockState::Live,
                };
                let (shown, is_condemned) = self.ledger_on(block);
                if !self.named.insert(block.0) || shown == BlockState::Dead {
                    self.contested.insert(block);
                } else if shown < state || is_condemned {
                    self.misjudged.push((block, state));
                } else if self
                    .ledger
                    .get(&LedgerPage::first_of(block))
                    .is_some_and(|it| it.copies(block) != record.replication.copies)
                {
                    self.misclassed.push((block, record.replication.copies));
                }
            }
        } else {
            self.parent_of.insert(record.id, key.parent);
            let settled = record.directory_info().filter(|it| match it.growth {
                Growth::Fixed => it.layout == it.layout.split(),
                growth => growth == Growth::Small,
            });
            self.layouts
                .extend(settled.map(|it| (record.id, it.layout)));
            self.rewound.extend(is_rewound.then_some(record.id));
        }
        if key == root_key() || key.parent == ROOT_ID && key.name.starts_with(LOST_AND_FOUND) {
            self.top.insert(key, record);
        }
    }

    /// Whether its bucket may have lost changes.
    fn is_rewound(&self, key: &RecordKey) -> bool {
        let survivors = &self.contents.map.recovery.survivors;
        survivors.contains_key(&self.contents.owner(key.vnode))
    }

    /// Its state, and whether it is condemned.
    pub fn ledger_on(&self, block: BlockId) -> (BlockState, bool) {
        let page = self.ledger.get(&LedgerPage::first_of(block));
        page.map_or((BlockState::Unknown, false), |page| {
            (page.state(block), page.is_condemned(block))
        })
    }

    /// Mends the first kind of fault that there is, since each may hide or cause the next.
    pub fn mend(&self) -> Result<Plan> {
        let mut plan = Plan::default();
        if !self.top.contains_key(&root_key()) {
            let root = self.new_directory(ROOT_ID, Layout::ROOT, 0o755);
            self.set(&mut plan, root_key(), Some(root));
        } else if !self.twins.is_empty() {
            self.keep_latest_twins(&mut plan)?;
        } else if !self.contested.is_empty() {
            self.cut_contested_files(&mut plan)?;
        } else {
            self.resume_splits(&mut plan)?;
            if plan.is_empty() {
                self.adopt_orphans(&mut plan)?;
            }
            if plan.is_empty() {
                self.mark_miscounted(&mut plan)?;
            }
        }
        Ok(plan)
    }

    /// A split whose mark is lost, or some of whose moves are, is marked again.
    fn resume_splits(&self, plan: &mut Plan) -> Result<()> {
        let mut unsettled = HashSet::new();
        self.contents.records(|key, _| {
            let place = self
                .layouts
                .get(&key.parent)
                .map(|layout| layout.place(&key.name));
            unsettled.extend(
                place
                    .filter(|&place| place != key.vnode)
                    .map(|_| key.parent),
            );
            Ok(())
        })?;
        if unsettled.is_empty() {
            return Ok(());
        }
        for (key, mut record) in self.select(|_, record| unsettled.contains(&record.id))? {
            if let Body::Directory(directory_info) = &mut record.body {
                directory_info.growth = Growth::Splitting;
                directory_info.layout = directory_info.layout.small();
            }
            self.set(plan, key, Some(record));
        }
        Ok(())
    }

    pub fn set(&self, plan: &mut Plan, key: RecordKey, record: Option<Record>) {
        let owner = self.contents.owner(key.vnode);
        plan.add(1, owner, Amendment::Set(key, record));
    }

    pub fn select(
        &self,
        is_wanted: impl Fn(&RecordKey, &Record) -> bool,
    ) -> Result<Vec<(RecordKey, Record)>> {
        let mut found = Vec::new();
        self.contents.records(|key, record| {
            found.extend(is_wanted(&key, &record).then_some((key, record)));
            Ok(())
        })?;
        Ok(found)
    }

    fn keep_latest_twins(&self, plan: &mut Plan) -> Result<()> {
        let mut twins = self.select(|_, record| self.twins.contains(&record.id))?;
        twins.sort_by_key(|(_, record)| std::cmp::Reverse(record.moves));
        let mut kept = HashSet::new();
        for (key, _) in twins.into_iter().filter(|(_, it)| !kept.insert(it.id)) {
            warn!(name = key.name, "recovery: it had been renamed");
            self.set(plan, key, None);
        }
        Ok(())
    }

    /// A block is dead only if its file was deleted or truncated. It is in two files only if a
    /// concat has moved it, which never moves a block towards the start of a file, or if an upload
    /// has become a file.
    fn cut_contested_files(&self, plan: &mut Plan) -> Result<()> {
        let blocks_of = |record: &Record| record.file().map_or(Vec::new(), |it| it.blocks.clone());
        let is_contested = |it: &Record| {
            blocks_of(it)
                .iter()
                .any(|it| self.contested.contains(&it.id))
        };
        let files = self.select(|_, record| is_contested(record))?;
        let claim = |key: &RecordKey, record: &Record, index: usize| {
            let blocks = record.file().map_or(&[][..], |file| &file.blocks);
            (
                key.parent != STAGING_ID,
                blocks[..index].iter().map(|it| it.length).sum::<u64>(),
                !self.is_rewound(key),
                record.file().map(File::length),
                record.modified,
                record.id,
            )
        };
        let mut best_claims = HashMap::new();
        for (key, record) in &files {
            let blocks = blocks_of(record).into_iter().enumerate();
            for (index, block) in blocks.filter(|(_, it)| self.contested.contains(&it.id)) {
                let claim = claim(key, record, index);
                let best = best_claims.entry(block.id).or_insert(claim);
                *best = claim.max(*best);
            }
        }
        for (key, mut record) in files {
            let blocks = blocks_of(&record);
            let is_gone = |&index: &usize| {
                let block = blocks[index].id;
                best_claims
                    .get(&block)
                    .is_some_and(|best| *best != claim(&key, &record, index))
                    || self.ledger_on(block).0 == BlockState::Dead
            };
            if let Some(cut) = (0..blocks.len()).find(is_gone)
                && let Body::File(file) = &mut record.body
            {
                warn!(
                    name = key.name,
                    "recovery: it had been deleted, truncated or concatenated"
                );
                file.blocks.truncate(cut);
                file.writer = None;
                record.label = Label::None;
                let remains = (cut > 0 || blocks[cut].length == 0) && key.parent != STAGING_ID;
                self.set(plan, key, remains.then_some(record));
            }
        }
        Ok(())
    }

    /// The directories that the reaper would empty, but for those that are to be adopted.
    fn unlinked(&self) -> Result<HashSet<InodeId>> {
        let mut unlinked = HashSet::new();
        for bucket in self.contents.buckets.values() {
            for (_, entries) in bucket.batches::<Unlinked>(Queue::Unlinked)? {
                unlinked.extend(entries.iter().map(|it| it.id));
            }
        }
        loop {
            let below = (self.parent_of.iter()).filter(|(id, parent)| {
                unlinked.contains(*parent) && !unlinked.contains(*id) && !self.rewound.contains(*id)
            });
            match Vec::from_iter(below.map(|(&id, _)| id)) {
                below if below.is_empty() => return Ok(unlinked),
                below => unlinked.extend(below),
            }
        }
    }

    /// An entry of a deleted tree may have been moved out of it in the time that is lost.
    fn adopt_orphans(&self, plan: &mut Plan) -> Result<()> {
        let unlinked = self.unlinked()?;
        let is_missing = |id: &InodeId| {
            !self.parent_of.contains_key(id) && ![root_key().parent, STAGING_ID].contains(id)
        };
        let is_stray = |parent: &InodeId, is_rewound| match unlinked.contains(parent) {
            true => is_rewound,
            false => is_missing(parent),
        };
        let in_circles = one_of_each_circle(&self.parent_of);
        if in_circles.is_empty() && !self.parents.iter().any(|(id, &it)| is_stray(id, it)) {
            return Ok(());
        }
        let Some(home) = self.lost_and_found(plan) else {
            return Ok(());
        };
        let is_orphan = |key: &RecordKey, it: &Record| {
            is_stray(&key.parent, self.is_rewound(key)) || in_circles.contains(&it.id)
        };
        for (key, mut record) in self.select(is_orphan)? {
            let new_key = home.child_key(&name_with_id(&record, &key.name));
            warn!(
                name = new_key.name,
                "recovery: moved to /{}", home.place.key.name
            );
            record.moves += 1;
            if let Body::Directory(directory_info) = &mut record.body {
                directory_info.displaced = true;
            }
            let owner = self.contents.owner(new_key.vnode);
            plan.add(0, owner, Amendment::Insert(new_key, record));
            self.set(plan, key, None);
        }
        Ok(())
    }

    /// `None` if `plan` must make it first.
    pub fn lost_and_found(&self, plan: &mut Plan) -> Option<Ancestor> {
        let root = self.top.get(&root_key())?.ancestor(&root_key())?;
        let numbered = (1..).map(|number| format!("{LOST_AND_FOUND}.{number}"));
        for name in [LOST_AND_FOUND.to_owned()].into_iter().chain(numbered) {
            let key = root.child_key(&name);
            match self.top.get(&key).map(|record| record.ancestor(&key)) {
                Some(None) => {}
                Some(directory) => return directory,
                None => {
                    let layout = Layout::ROOT.natural_child(&name);
                    let directory = self.new_directory(InodeId(0), layout, 0o700);
                    let owner = self.contents.owner(key.vnode);
                    plan.add(0, owner, Amendment::Create(key, directory));
                    break;
                }
            }
        }
        None
    }

    fn new_directory(&self, id: InodeId, layout: Layout, mode: u16) -> Record {
        self.new_record(id, mode, Body::Directory(DirectoryInfo::fixed(layout)))
    }

    pub fn new_record(&self, id: InodeId, mode: u16, body: Body) -> Record {
        let superuser = self.contents.map.settings.superuser.clone();
        Record::new(
            id,
            Permissions::of_superuser(superuser, mode),
            self.now,
            body,
        )
    }
}

/// Two renames, of which the first is undone, can put each of two directories into the other.
fn one_of_each_circle(parent_of: &HashMap<InodeId, InodeId>) -> HashSet<InodeId> {
    let (mut climbed_from, mut chosen) = (HashMap::new(), HashSet::new());
    for &start in parent_of.keys() {
        let mut here = start;
        while let Some(&parent) = parent_of.get(&here) {
            if let Some(&earlier) = climbed_from.get(&here) {
                chosen.extend((earlier == start).then_some(here));
                break;
            }
            climbed_from.insert(here, start);
            here = parent;
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_circle_is_broken_once_and_nothing_that_hangs_from_it_moves() {
        let links = [
            (1, 0),
            (2, 1),
            (3, 4),
            (4, 3),
            (5, 3),
            (6, 7),
            (7, 8),
            (8, 6),
        ];
        let parent_of = links.map(|(child, parent)| (InodeId(child), InodeId(parent)));
        let mut chosen = Vec::from_iter(one_of_each_circle(&parent_of.into()));
        chosen.sort();
        assert!(matches!(chosen[..], [InodeId(3 | 4), InodeId(6..=8)]));
    }
}
