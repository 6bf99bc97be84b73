use rand::{RngExt, SeedableRng, rngs::StdRng};
use reckonfs_base::{
    codec,
    ids::{BlockId, BucketId},
};

use crate::ledger::{BlockState, LedgerPage, PAGE_IDS};

#[test]
fn the_ledger_takes_under_a_byte_a_live_block_with_half_deleted_at_random() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut bytes, mut live) = (0, 0);
    for number in 0..16 {
        let mut page = LedgerPage::blank(BlockId::new(0, BucketId(1), number * PAGE_IDS));
        for block in page.ids() {
            let states = [BlockState::Live, BlockState::Dead];
            page.advance(block, states[usize::from(random.random::<bool>())]);
        }
        bytes += codec::encode(&page).unwrap().len() as u64;
        live += page.in_use();
    }
    println!(
        "ledger: {:.3} bytes a live block",
        bytes as f64 / live as f64
    );
    assert!(bytes < live);
}
