//! Pages of the ledger: the state of every block id, and no locations.

use reckonfs_base::{ids::BlockId, level::Optional};
use serde::{Deserialize, Serialize};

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
}

impl Bits {
    fn get(&self, bit: usize) -> bool {
        match self {
            Self::Clear => false,
            Self::Full => true,
            Self::Mixed(bytes) => bytes.get(bit / 8).is_some_and(|b| b >> (bit % 8) & 1 == 1),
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
    fn a_uniform_page_takes_a_few_bytes() {
        let mut page = LedgerPage::blank(BlockId(0));
        for (state, in_use) in [(BlockState::Live, PAGE_IDS), (BlockState::Dead, 0)] {
            page.ids().for_each(|id| assert!(page.advance(id, state)));
            assert_eq!(page.in_use(), in_use);
            assert!(reckonfs_base::codec::encode(&page).unwrap().len() < 8);
        }
    }
}
