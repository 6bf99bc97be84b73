//! What Raft connections carry: frames of a four-byte big-endian length and an encoded message.

use futures::StreamExt;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use reckonfs_common::{
    ErrorKind, Result, codec,
    ids::{BucketId, NodeId},
    level::Since,
    net::Stream,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};

use crate::{
    recovery::{PeerState, StampNote},
    types::{CheckpointPosition, Types, Vote},
};

const MAX_FRAME_BYTES: usize = 64 << 20;

/// The first frame of a connection.
#[derive(Serialize, Deserialize)]
pub enum FirstFrame {
    /// [`RaftCall`]s follow, and each is answered with its id and a [`RaftReply`], in any order.
    Calls {
        from: NodeId,
    },
    Checkpoint(Offer),
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub group: BucketId,
    pub vote: Vote,
    pub position: CheckpointPosition,
}

#[derive(Serialize, Deserialize)]
pub struct RaftCall {
    pub id: u64,
    pub group: BucketId,
    pub request: RaftRequest,
}

#[derive(Serialize, Deserialize)]
pub enum RaftRequest {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    Transfer(TransferLeaderRequest<Types>),
    Testify(Since<2>),
    /// For the server, and not for a group.
    Hello(StampNote),
}

#[derive(Serialize, Deserialize)]
pub enum RaftReply {
    /// The group is not running there, or may not vote yet.
    Absent,
    Append(AppendEntriesResponse<Types>),
    Vote(VoteResponse<Types>),
    Transfer(TransferLeaderResponse<Types>),
    Testimony(Since<2>, PeerState),
    Hello(StampNote),
}

pub fn frame(buffer: &mut Vec<u8>, message: &impl Serialize) -> Result<()> {
    let body = codec::encode(message)?;
    buffer.extend_from_slice(&(body.len() as u32).to_be_bytes());
    buffer.extend_from_slice(&body);
    Ok(())
}

pub fn split(stream: Stream) -> (RaftReader, RaftWriter) {
    let (read, write) = tokio::io::split(stream);
    let codec = LengthDelimitedCodec::builder()
        .max_frame_length(MAX_FRAME_BYTES)
        .new_codec();
    let frames = FramedRead::with_capacity(read, codec, 64 << 10);
    (RaftReader(frames), RaftWriter(write))
}

pub struct RaftReader(FramedRead<ReadHalf<Stream>, LengthDelimitedCodec>);

impl RaftReader {
    /// Cancel-safe.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T> {
        match self.0.next().await {
            Some(frame) => codec::decode(&frame?),
            None => Err(ErrorKind::Unavailable.because("the peer closed the connection")),
        }
    }
}

pub struct RaftWriter(WriteHalf<Stream>);

impl RaftWriter {
    pub async fn write_frames(&mut self, frames: &[u8]) -> Result<()> {
        self.0.write_all(frames).await?;
        Ok(self.0.flush().await?)
    }

    pub async fn send(&mut self, message: &(impl Serialize + Sync)) -> Result<()> {
        let mut buffer = Vec::new();
        frame(&mut buffer, message)?;
        self.write_frames(&buffer).await
    }
}

#[cfg(test)]
mod tests {
    use openraft::EntryPayload;
    use reckonfs_kit::fuzz;

    use super::*;
    use crate::types::{Commands, Entry, LogId};

    #[test]
    fn fuzz_raft_frames() {
        let mut commands = Vec::new();
        Commands::push(&mut commands, b"first");
        Commands::push(&mut commands, b"second");
        let (group, vote) = (BucketId(1), Vote::new_committed(2, 7));
        let append = AppendEntriesRequest {
            vote,
            prev_log_id: None,
            leader_commit: None,
            entries: vec![Entry {
                log_id: LogId::new_term_index(2, 0),
                payload: EntryPayload::Normal(Commands(commands.into())),
            }],
        };
        let (request, position) = (RaftRequest::Append(append), CheckpointPosition::default());
        let samples = [
            codec::encode(&RaftCall {
                id: 1,
                group,
                request,
            }),
            codec::encode(&FirstFrame::Checkpoint(Offer {
                group,
                vote,
                position,
            })),
            codec::encode(&(1_u64, RaftReply::Vote(VoteResponse::new(vote, None, true)))),
        ];
        let splits = |entry: &Entry| match &entry.payload {
            EntryPayload::Normal(commands) => commands.for_each(|_| Ok(())).is_ok(),
            _ => true,
        };
        fuzz::run(samples.map(Result::unwrap), |bytes| {
            let call = codec::decode::<RaftCall>(bytes).is_ok_and(|call| match call.request {
                RaftRequest::Append(append) => append.entries.iter().all(splits),
                _ => true,
            });
            let reply = codec::decode::<(u64, RaftReply)>(bytes).is_ok();
            call | reply | codec::decode::<FirstFrame>(bytes).is_ok()
        });
    }

    #[test]
    fn the_messages_are_pinned() {
        reckonfs_kit::pins::hold::<FirstFrame>("raft-opening");
        reckonfs_kit::pins::hold::<RaftCall>("raft-call");
        reckonfs_kit::pins::hold::<(u64, RaftReply)>("raft-reply");
    }
}
