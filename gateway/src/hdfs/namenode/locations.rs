//! A file's blocks as a Hadoop client sees them, and where it can read each.
//!
//! Each append starts one of our blocks, where HDFS fills its last. So small neighbours are shown as
//! one, and the file gets the splits and the checksum that it would have in HDFS.

use reckonfs_client::{FileStatus, relay::Contents};
use reckonfs_common::{
    ErrorKind,
    ids::{BlockId, BlockTag},
};

use super::{
    call::{NameCall, NameReply},
    signposts::Signposts,
};
use crate::{
    hadoop::{exception::Class, facts, paths},
    hdfs::{
        block_token::{BlockBytes, BlockPiece, BlockRight},
        messages::{
            replies::{BlocksReply, NumberReply},
            requests::GetBlockLocations,
            types::{BlockName, LocatedBlocks},
        },
    },
};

/// The most of a block that may lie outside its largest piece, and so on other hosts than it names.
const MAX_STRAY_BYTES: u64 = 4 << 20;
const MAX_PIECES: usize = 1024;

#[derive(Debug)]
struct ShownBlock {
    start: u64,
    length: u64,
    largest: BlockPiece,
    pieces: Vec<BlockPiece>,
}

/// The blocks before the last stay the same as the file grows.
fn join_small(pieces: impl Iterator<Item = BlockPiece>, block_size: u64) -> Vec<ShownBlock> {
    let mut shown: Vec<ShownBlock> = Vec::new();
    for piece in pieces {
        let takes_it = |last: &&mut ShownBlock| {
            let length = last.length + piece.length;
            let stray = length - last.largest.length.max(piece.length);
            length <= block_size && stray <= MAX_STRAY_BYTES && last.pieces.len() < MAX_PIECES
        };
        let start = shown.last().map_or(0, |last| last.start + last.length);
        match shown.last_mut().filter(takes_it) {
            Some(last) => {
                last.length += piece.length;
                last.largest = std::cmp::max_by_key(piece, last.largest, |piece| piece.length);
                last.pieces.push(piece);
            }
            None => shown.push(ShownBlock {
                start,
                length: piece.length,
                largest: piece,
                pieces: vec![piece],
            }),
        }
    }
    shown
}

/// The blocks that overlap the range, and the file's last.
pub(super) fn locate(
    call: &NameCall<'_>,
    status: &FileStatus,
    contents: &Contents,
    start: u64,
    length: u64,
) -> NameReply<LocatedBlocks> {
    let pieces = match contents {
        Contents::Blocks(blocks) => Vec::from_iter(blocks.iter().map(|block| BlockPiece {
            id: block.id,
            tag: block.tag,
            length: block.length,
        })),
        // It only names the block to the client.
        Contents::Inline(_) => vec![BlockPiece {
            id: BlockId(status.id()),
            tag: BlockTag::NONE,
            length: status.length(),
        }],
    };
    let shown = join_small(pieces.into_iter(), status.block_size());
    let signposts = Signposts::for_file(call, status.replication());
    let pool = call.client.map_cache().cluster_map().cluster.to_string();
    let describe = |block: &ShownBlock| {
        let name = BlockName {
            pool: pool.clone(),
            id: block.pieces[0].id.0,
            start: block.start,
            length: block.length,
        };
        let (nodes, bytes) = match contents {
            Contents::Blocks(_) => (
                signposts.to_read(block.largest.id),
                BlockBytes::Pieces(block.pieces.clone()),
            ),
            // Any data port can serve it, as any can take a write.
            Contents::Inline(bytes) => (signposts.to_write(&[]), BlockBytes::Inline(bytes.clone())),
        };
        signposts.located(name, nodes, BlockRight::Read(bytes))
    };
    let is_asked_for = |block: &&ShownBlock| {
        facts::is_asked_for(block.start..block.start + block.length, start, length)
    };
    let blocks = shown.iter().filter(is_asked_for).map(describe);
    Ok(LocatedBlocks {
        file_length: status.length(),
        blocks: blocks.collect::<Result<_, _>>()?,
        being_written: status.is_being_written(),
        last: shown.last().map(describe).transpose()?,
        // The length counts every flushed byte, so the client need not ask a datanode for more.
        last_is_complete: true,
    })
}

pub(super) async fn of_range(
    call: &NameCall<'_>,
    request: GetBlockLocations,
) -> NameReply<BlocksReply> {
    let (Ok(start), Ok(length)) = (request.offset.try_into(), request.length.try_into()) else {
        return Err(
            Class::HadoopIllegalArgument.because("the offset and the length may not be negative")
        );
    };
    let path = paths::well_formed(&request.path)?;
    let opened = call
        .client
        .contents(&path, facts::asked_for(start, length))
        .await;
    let (status, contents) = opened.map_err(|error| paths::failed_lookup(&path, error))?;
    let blocks = locate(call, &status, &contents, start, length)?;
    Ok(BlocksReply { blocks })
}

pub(super) async fn block_size(call: &NameCall<'_>, path: String) -> NameReply<NumberReply> {
    match call
        .client
        .stat(paths::existing(&path)?)
        .await?
        .block_size()
    {
        0 => Err(ErrorKind::IsADirectory.because(path).into()),
        value => Ok(NumberReply { value }),
    }
}

/// A replica is checked each time that it is read, so what a client finds wrong went bad on its way.
pub(super) async fn note_bad_blocks(call: &NameCall<'_>, (): ()) -> NameReply<()> {
    let client = call.visitor.peer;
    tracing::warn!(%client, "a block reached a client damaged; check its network and memory");
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const MIB: u64 = 1 << 20;

    fn shown(lengths: &[u64], block_size: u64) -> Vec<ShownBlock> {
        let pieces = (0..).zip(lengths).map(|(id, &length)| BlockPiece {
            id: BlockId(id),
            tag: BlockTag::NONE,
            length,
        });
        join_small(pieces, block_size)
    }

    #[test]
    fn small_appends_share_a_block_and_large_ones_keep_their_hosts() {
        let lengths = |pieces| -> Vec<u64> {
            let blocks = shown(pieces, 128 * MIB);
            blocks.iter().map(|block| block.length).collect()
        };
        assert_eq!(lengths(&[10, 128 * MIB - 10, 5, 5]), [128 * MIB, 10]);
        assert_eq!(lengths(&[60 * MIB, 60 * MIB, 1]), [60 * MIB, 60 * MIB + 1]);
        assert_eq!(lengths(&[1; MAX_PIECES + 1]), [MAX_PIECES as u64, 1]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(16), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn the_blocks_cover_the_file_in_order(lengths in prop::collection::vec(1..=8 * MIB, 0..40)) {
            let (mut end, mut ids) = (0, 0..);
            for block in shown(&lengths, 8 * MIB) {
                prop_assert_eq!(block.start, end);
                prop_assert!(block.length <= 8 * MIB);
                prop_assert!(block.length - block.largest.length <= MAX_STRAY_BYTES);
                for piece in block.pieces {
                    prop_assert_eq!(Some(piece.id.0), ids.next());
                    end += piece.length;
                }
                prop_assert_eq!(block.start + block.length, end);
            }
            prop_assert_eq!(end, lengths.iter().sum::<u64>());
        }
    }
}
