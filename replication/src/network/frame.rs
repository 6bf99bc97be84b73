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
    recovery::{Hello, Testimony},
    types::{Position, Types, Vote},
};

const MAX_FRAME_BYTES: usize = 64 << 20;

/// The first frame of a connection.
#[derive(Serialize, Deserialize)]
pub enum Opening {
    /// [`Call`]s follow, and each is answered with its id and a [`Reply`], in any order.
    Calls {
        from: NodeId,
    },
    Checkpoint(Offer),
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub group: BucketId,
    pub vote: Vote,
    pub position: Position,
}

#[derive(Serialize, Deserialize)]
pub struct Call {
    pub id: u64,
    pub group: BucketId,
    pub request: Request,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    Transfer(TransferLeaderRequest<Types>),
    Testify(Since<2>),
    /// For the server, and not for a group.
    Hello(Hello),
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// The group is not running there, or may not vote yet.
    Absent,
    Append(AppendEntriesResponse<Types>),
    Vote(VoteResponse<Types>),
    Transfer(TransferLeaderResponse<Types>),
    Testimony(Since<2>, Testimony),
    Hello(Hello),
}

pub fn frame(buffer: &mut Vec<u8>, message: &impl Serialize) -> Result<()> {
    let body = codec::encode(message)?;
    buffer.extend_from_slice(&(body.len() as u32).to_be_bytes());
    buffer.extend_from_slice(&body);
    Ok(())
}

pub fn split(stream: Stream) -> (Reader, Writer) {
    let (read, write) = tokio::io::split(stream);
    let codec = LengthDelimitedCodec::builder()
        .max_frame_length(MAX_FRAME_BYTES)
        .new_codec();
    let frames = FramedRead::with_capacity(read, codec, 64 << 10);
    (Reader(frames), Writer(write))
}

pub struct Reader(FramedRead<ReadHalf<Stream>, LengthDelimitedCodec>);

impl Reader {
    /// Cancel-safe.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T> {
        match self.0.next().await {
            Some(frame) => codec::decode(&frame?),
            None => Err(ErrorKind::Unavailable.because("the peer closed the connection")),
        }
    }
}

pub struct Writer(WriteHalf<Stream>);

impl Writer {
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
    use reckonfs_common::fuzz;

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
        let (request, position) = (Request::Append(append), Position::default());
        let samples = [
            codec::encode(&Call {
                id: 1,
                group,
                request,
            }),
            codec::encode(&Opening::Checkpoint(Offer {
                group,
                vote,
                position,
            })),
            codec::encode(&(1_u64, Reply::Vote(VoteResponse::new(vote, None, true)))),
        ];
        let splits = |entry: &Entry| match &entry.payload {
            EntryPayload::Normal(commands) => commands.for_each(|_| Ok(())).is_ok(),
            _ => true,
        };
        fuzz::run(samples.map(Result::unwrap), |bytes| {
            let call = codec::decode::<Call>(bytes).is_ok_and(|call| match call.request {
                Request::Append(append) => append.entries.iter().all(splits),
                _ => true,
            });
            let reply = codec::decode::<(u64, Reply)>(bytes).is_ok();
            call | reply | codec::decode::<Opening>(bytes).is_ok()
        });
    }

    #[test]
    fn the_messages_are_pinned() {
        reckonfs_common::pins::hold::<Opening>("raft-opening");
        reckonfs_common::pins::hold::<Call>("raft-call");
        reckonfs_common::pins::hold::<(u64, Reply)>("raft-reply");
    }
}
