//! Copying a block here from other datanodes.

use futures::{StreamExt, stream};
use reckonfs_common::{
    Result,
    blockio::{BlockIo, messages::Span},
    ids::{BlockId, NodeId},
};

use crate::store::{BlockStore, Replica};

/// Packets on their way while one is written.
const READ_AHEAD: usize = 2;

/// Makes this node hold at least the first `length` bytes of `block`, sealed if asked.
///
/// Each packet comes from the first of `sources` that has it undamaged, after `pace` has let its
/// bytes through. The replica that was here is served until the copy takes its place.
pub(crate) async fn pull<F: Future<Output = ()>>(
    store: &BlockStore,
    io: &BlockIo,
    block: BlockId,
    sources: &[NodeId],
    length: u64,
    sealed: bool,
    pace: impl Fn(u64) -> F,
) -> Result<()> {
    let _reserved = store.reserve_copy(block).await;
    let suffices =
        |here: Replica| !here.damaged && here.length >= length && (here.sealed || !sealed);
    if store
        .present(vec![block])
        .await?
        .pop()
        .flatten()
        .is_some_and(suffices)
    {
        return Ok(());
    }
    let pace = &pace;
    let packets = stream::iter(Span::cover(0..length)).map(move |span| async move {
        pace(span.length.into()).await;
        io.read_from(sources, block, span).await
    });
    store
        .install(block, length, sealed, packets.buffered(READ_AHEAD))
        .await
}
