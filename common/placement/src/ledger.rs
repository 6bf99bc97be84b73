//! Pages of the ledger: the state of every block id, and no locations.

use reckonfs_base::{
    ids::BlockId,
    level::{Optional, Since},
};
use serde::{Deserialize, Serialize};

use crate::Copies;

/// Ids on one page.
pub const PAGE_IDS: u64 = 4096;
const PAGE_BYTES: usize = PAGE_IDS as usize / 8;

/// A block only moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum BlockState {
    /// Not issued as far as this page knows, which proves nothing about a replica.
    Unknown,
    /// Attached to an open file.
    Writing,
    /// Sealed on a majority of its datanodes.
    Live,
    Dead,
}

/// A bitmap that takes one byte while all its bits agree.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Bits {
    #[default]
    Clear,
    Full,
    /// Without its trailing zero bytes.
    Mixed(bytes::Bytes),
    /// The set bits in order. Only an excerpt has this form.
    Few(Since<2>, Box<[u16]>),
}

impl Bits {
    fn get(&self, bit: usize) -> bool {
        match self {
            Self::Clear => false,
            Self::Full => true,
            Self::Mixed(bytes) => bytes.get(bit / 8).is_some_and(|b| b >> (bit % 8) & 1 == 1),
            Self::Few(_, bits) => bits.binary_search(&(bit as u16)).is_ok(),
        }
    }

    fn set(&mut self, bit: usize, value: bool) {
        if self.get(bit) == value {
            return;
        }
        let mut bytes = match std::mem::take(self) {
            Self::Clear => Vec::new(),
            Self::Full => vec![u8::MAX; PAGE_BYTES],
            Self::Mixed(bytes) => bytes.into(),
            few @ Self::Few(..) => {
                let byte =
                    |at| (0..8).fold(0, |sum, bit| sum | u8::from(few.get(at * 8 + bit)) << bit);
                (0..PAGE_BYTES).map(byte).collect()
            }
        };
        bytes.resize(bytes.len().max(bit / 8 + 1), 0);
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes.truncate(bytes.iter().rposition(|&b| b != 0).map_or(0, |at| at + 1));
        if bytes.len() == PAGE_BYTES && bytes.iter().all(|&b| b == u8::MAX) {
            *self = Self::Full;
        } else if !bytes.is_empty() {
            *self = Self::Mixed(bytes.into());
        }
    }

    fn count(&self) -> u64 {
        match self {
            Self::Clear => 0,
            Self::Full => PAGE_IDS,
            Self::Mixed(bytes) => bytes.iter().map(|b| u64::from(b.count_ones())).sum(),
            Self::Few(_, bits) => bits.len() as u64,
        }
    }

    fn only(&self, kept: &[u16]) -> Self {
        let set: Box<_> = (kept.iter().copied())
            .filter(|&bit| self.get(bit.into()))
            .collect();
        match set.is_empty() {
            true => Self::Clear,
            false => Self::Few(Since, set),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Clear | Self::Full => 0,
            Self::Mixed(bytes) => bytes.len(),
            Self::Few(_, bits) => 2 * bits.len(),
        }
    }
}

/// The states of [`PAGE_IDS`] consecutive ids. A page stands alone, and an old copy is still true:
/// each block has at least the state that it shows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LedgerPage {
    pub first: BlockId,
    /// The ledger's version when this page last changed.
    pub version: u64,
    issued: Bits,
    writing: Bits,
    live: Bits,
    /// No file names them any more. They are kept as they are, until their delay is over.
    #[serde(with = "Optional::<2>")]
    condemned: Bits,
    /// The two bits of each block's class. A block of any but the usual one is *marked*.
    #[serde(with = "Optional::<2>")]
    classes: [Bits; 2],
    /// Nodes beyond a block's usual ones may then have a copy, and must hear of its changes.
    #[serde(with = "Optional::<2>")]
    pub was_ever_marked: bool,
}

impl LedgerPage {
    /// The first id of the page that holds `block`.
    pub fn first_of(block: BlockId) -> BlockId {
        BlockId(block.0 - block.0 % PAGE_IDS)
    }

    /// The page that holds `block`, with nothing issued.
    pub fn blank(block: BlockId) -> Self {
        Self {
            first: Self::first_of(block),
            version: 0,
            issued: Bits::Clear,
            writing: Bits::Clear,
            live: Bits::Clear,
            condemned: Bits::Clear,
            classes: Default::default(),
            was_ever_marked: false,
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = BlockId> + use<> {
        let first = Self::first_of(self.first).0;
        (0..PAGE_IDS).map(move |offset| BlockId(first + offset))
    }

    pub fn state(&self, block: BlockId) -> BlockState {
        let bit = (block.0 % PAGE_IDS) as usize;
        if Self::first_of(block) != self.first || !self.issued.get(bit) {
            BlockState::Unknown
        } else if self.writing.get(bit) {
            BlockState::Writing
        } else if self.live.get(bit) {
            BlockState::Live
        } else {
            BlockState::Dead
        }
    }

    /// Moves `block` on to `state`. Returns false if it was that far already.
    pub fn advance(&mut self, block: BlockId, state: BlockState) -> bool {
        if Self::first_of(block) != self.first || self.state(block) >= state {
            return false;
        }
        let bit = (block.0 % PAGE_IDS) as usize;
        self.issued.set(bit, true);
        self.writing.set(bit, state == BlockState::Writing);
        self.live.set(bit, state == BlockState::Live);
        if state == BlockState::Dead {
            self.condemned.set(bit, false);
            self.classes
                .iter_mut()
                .for_each(|bits| bits.set(bit, false));
        }
        true
    }

    pub fn is_condemned(&self, block: BlockId) -> bool {
        Self::first_of(block) == self.first && self.condemned.get((block.0 % PAGE_IDS) as usize)
    }

    /// Returns whether that changed anything. It does not for a block that is not in use.
    pub fn set_condemned(&mut self, block: BlockId, is_condemned: bool) -> bool {
        let is_in_use = matches!(self.state(block), BlockState::Writing | BlockState::Live);
        let changes = is_in_use && self.is_condemned(block) != is_condemned;
        if changes {
            (self.condemned).set((block.0 % PAGE_IDS) as usize, is_condemned);
        }
        changes
    }

    /// A page that is true of `blocks`. It may show any other as unknown, if that saves room.
    pub fn excerpt(self, blocks: &[BlockId]) -> Self {
        let size = |page: &Self| {
            let all = [&page.issued, &page.writing, &page.live, &page.condemned];
            all.into_iter()
                .chain(&page.classes)
                .map(Bits::bytes)
                .sum::<usize>()
        };
        if size(&self) <= 2 * blocks.len() {
            return self;
        }
        let mut kept: Vec<_> = (blocks.iter().map(|it| (it.0 % PAGE_IDS) as u16)).collect();
        kept.sort_unstable();
        let excerpt = Self {
            issued: self.issued.only(&kept),
            writing: self.writing.only(&kept),
            live: self.live.only(&kept),
            condemned: self.condemned.only(&kept),
            classes: self.classes.each_ref().map(|bits| bits.only(&kept)),
            ..self
        };
        std::cmp::min_by_key(self, excerpt, size)
    }

    pub fn copies(&self, block: BlockId) -> Copies {
        let bit = (block.0 % PAGE_IDS) as usize;
        let [low, high] = self.classes.each_ref().map(|it| usize::from(it.get(bit)));
        Copies::ALL[high << 1 | low]
    }

    /// Does nothing to a block that is not in use.
    pub fn set_copies(&mut self, block: BlockId, copies: Copies) {
        if matches!(self.state(block), BlockState::Writing | BlockState::Live) {
            for (place, bits) in self.classes.iter_mut().enumerate() {
                bits.set(
                    (block.0 % PAGE_IDS) as usize,
                    copies as usize >> place & 1 == 1,
                );
            }
            self.was_ever_marked |= copies != Copies::Usual;
        }
    }

    pub fn has_marks(&self) -> bool {
        self.classes.iter().any(|bits| *bits != Bits::Clear)
    }

    pub fn marked(&self) -> impl Iterator<Item = BlockId> {
        let ids = self.has_marks().then(|| self.ids()).into_iter().flatten();
        ids.filter(|&block| self.copies(block) != Copies::Usual)
    }

    pub fn has_open_blocks(&self) -> bool {
        self.writing != Bits::Clear
    }

    /// The blocks that are being written or live.
    pub fn in_use(&self) -> u64 {
        self.writing.count() + self.live.count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dead_is_final_and_an_unissued_id_is_not_dead() {
        let (block, skipped) = (BlockId(PAGE_IDS + 9), BlockId(PAGE_IDS + 8));
        let mut page = LedgerPage::blank(block);
        for state in [BlockState::Writing, BlockState::Live, BlockState::Dead] {
            assert!(page.advance(block, state));
            assert_eq!(page.state(block), state);
        }
        assert!(!page.advance(block, BlockState::Live));
        assert_eq!(page.state(skipped), BlockState::Unknown);
        assert_eq!(page.state(BlockId(9)), BlockState::Unknown);
    }

    #[test]
    fn an_excerpt_is_true_of_its_blocks_and_claims_nothing_of_the_others() {
        use BlockState::*;

        let mut page = LedgerPage::blank(BlockId(PAGE_IDS));
        for id in page.ids() {
            page.advance(id, [Unknown, Writing, Live, Dead][id.0 as usize % 4]);
            page.set_condemned(id, id.0 % 3 == 0);
        }
        let kept: Vec<_> = page.ids().step_by(97).collect();
        let mut excerpt = page.clone().excerpt(&kept);
        for id in page.ids() {
            let expected = match kept.contains(&id) {
                true => (page.state(id), page.is_condemned(id)),
                false => (Unknown, false),
            };
            assert_eq!((excerpt.state(id), excerpt.is_condemned(id)), expected);
        }
        assert!(excerpt.advance(kept[2], Dead));
        assert_eq!([kept[2], kept[6]].map(|id| excerpt.state(id)), [Dead, Live]);
    }

    #[test]
    fn a_uniform_page_takes_a_few_bytes() {
        let mut page = LedgerPage::blank(BlockId(0));
        for (state, in_use) in [(BlockState::Live, PAGE_IDS), (BlockState::Dead, 0)] {
            page.ids().for_each(|id| assert!(page.advance(id, state)));
            assert_eq!(page.in_use(), in_use);
            assert!(reckonfs_base::codec::encode(&page).unwrap().len() < 8);
        }
    }
}
