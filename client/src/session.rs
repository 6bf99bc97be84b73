//! A writer's hold on its file: the steps that it commits, and the lease that it renews.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::BlockId,
    level::Since,
    net::security::Capability,
    path::FsPath,
    placement::load::Preference,
    protocol::{
        inline::Inline,
        namespace::{Answer, BlockEnd, Change, Flushed, Place, Renewal, WriteHandle, WriteStep},
        upload::Written,
    },
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    calls::{Answered, Calls, kept_moving, unexpected_reply},
    uploads::Destination,
};

/// So that several renewals in a row may fail before the lease does.
const RENEWALS_PER_LEASE: u32 = 5;
/// A metaserver of 0.1.0 forgets after two minutes where a renamed file went.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);

pub(crate) struct GrantedBlock {
    pub id: BlockId,
    pub capability: Capability,
}

fn lost() -> Error {
    ErrorKind::LeaseLost.because("the writer no longer holds the file")
}

struct Hold {
    calls: Arc<Calls>,
    /// As opened; only for messages.
    path: FsPath,
    handle: Mutex<WriteHandle>,
}

/// Unless it is shared, dropping it before it is closed abandons the file, in the background.
pub(crate) struct WriteSession {
    hold: Arc<Hold>,
    block_size: u64,
    first_block: Option<GrantedBlock>,
    flushed: Option<BlockEnd>,
    /// Whether the file has bytes beyond the last flush, since a block was finished.
    outgrew_flush: bool,
    /// Gone once the file is let go.
    renewer: Option<AbortOnDropHandle<()>>,
    /// Whether other processes act for the same writer.
    shared: bool,
    /// The bytes before the open block, if they must be checked against those processes' doings.
    settled: Option<u64>,
    /// Whether the file is known to have no block.
    pub is_blank: bool,
    /// If the file is an upload's scratch, what it becomes when it is closed.
    pub destination: Option<Box<Destination>>,
}

impl WriteSession {
    pub async fn new(calls: Arc<Calls>, path: FsPath, opened: Answered) -> Result<Self> {
        let Answer::Opened {
            handle,
            block_size,
            block,
        } = opened.answer
        else {
            return Err(unexpected_reply());
        };
        let capability = opened.capability;
        let mut session = Self::share(calls, path, handle, block_size);
        session.first_block = block.map(|id| GrantedBlock { id, capability });
        session.shared = false;
        let calls = &session.hold.calls;
        // The file is open by now, so this must not fail. Datanodes refuse a stale map anyway.
        let _ = calls.require_datanode_map(opened.datanode_map).await;
        Ok(session)
    }

    /// A session of a writer that has its file already.
    pub fn share(calls: Arc<Calls>, path: FsPath, handle: WriteHandle, block_size: u64) -> Self {
        let handle = Mutex::new(handle);
        let hold = Arc::new(Hold {
            calls,
            path,
            handle,
        });
        Self {
            renewer: Some(AbortOnDropHandle::new(tokio::spawn(hold.clone().keep()))),
            first_block: None,
            block_size,
            flushed: None,
            outgrew_flush: false,
            shared: true,
            settled: None,
            is_blank: false,
            destination: None,
            hold,
        }
    }

    pub fn handle(&self) -> WriteHandle {
        self.hold.handle.lock().clone()
    }

    /// Whether a renewal has found that the writer no longer holds the file.
    pub fn is_lost(&self) -> bool {
        self.renewer.as_ref().is_none_or(|task| task.is_finished())
    }

    pub fn block_size(&self) -> u64 {
        self.block_size
    }

    pub fn path(&self) -> &FsPath {
        &self.hold.path
    }

    pub fn outgrew_flush(&self) -> bool {
        self.outgrew_flush && self.destination.is_none()
    }

    /// A fresh capability for the open block.
    pub async fn capability(&self, block: BlockId) -> Result<Capability> {
        match self.renew().await? {
            (Some((open, capability)), _) if open == block => Ok(capability),
            _ => Err(lost().about(self.path())),
        }
    }

    /// Gives the open block with a capability for it, and what the record shows.
    pub async fn renew(&self) -> Result<(Option<(BlockId, Capability)>, Flushed)> {
        let renewal = self.hold.renew().await.and_then(|renewal| match renewal {
            Renewal::Held(open, flushed) => Ok((open, flushed)),
            _ => Err(lost()),
        });
        renewal.map_err(|error| error.about(self.path()))
    }

    /// The block that came with the file, if the creator asked for one.
    pub fn take_first_block(&mut self) -> Option<GrantedBlock> {
        self.first_block.take()
    }

    /// Ends the open block, if there is one, and attaches a new one.
    pub async fn add_block(
        &mut self,
        finished: Option<BlockEnd>,
        preference: Preference,
    ) -> Result<GrantedBlock> {
        let start = self
            .settled
            .map(|bytes| bytes + finished.map_or(0, |end| end.length));
        let step = WriteStep::AddBlock {
            finished,
            preference,
            start,
        };
        self.is_blank = false;
        let added = self.hold.step(step).await?;
        self.settled = start;
        self.outgrew_flush |=
            finished.is_some_and(|end| end.length > 0) && finished != self.flushed;
        let Answer::Block(id) = added.answer else {
            return Err(unexpected_reply());
        };
        let calls = &self.hold.calls;
        calls.require_datanode_map(added.datanode_map).await?;
        let capability = added.capability;
        Ok(GrantedBlock { id, capability })
    }

    /// Shows readers this much of the open block, which must be durable.
    pub async fn commit_length(&mut self, end: BlockEnd) -> Result<()> {
        self.hold.step(WriteStep::Flush(end)).await?;
        (self.flushed, self.outgrew_flush) = (Some(end), false);
        Ok(())
    }

    /// Shows readers all of the open block, which must be sealed.
    pub async fn end_block(&mut self, end: BlockEnd) -> Result<()> {
        self.step(WriteStep::EndBlock(end, Since)).await?;
        (self.flushed, self.outgrew_flush) = (None, false);
        self.settled = self.settled.map(|bytes| bytes + end.length);
        Ok(())
    }

    /// From now on, fails rather than add a block after bytes that another process wrote.
    pub fn go_on_from(&mut self, length: u64) {
        self.settled = Some(length);
    }

    pub async fn step(&self, step: WriteStep) -> Result<()> {
        self.hold.step(step).await.map(drop)
    }

    pub async fn close(&mut self, finished: Option<BlockEnd>) -> Result<()> {
        let Some(destination) = &self.destination else {
            return self.end(WriteStep::Close { finished }).await;
        };
        let handle = self.handle();
        let outcome = Box::pin(destination.reach(Written { handle, finished })).await;
        match &outcome {
            Ok(()) => self.renewer = None,
            // If this fails too, the lease runs out and has the same effect.
            Err(_) => _ = self.abandon().await,
        }
        outcome
    }

    /// Whether the file could be closed with this many bytes in its record.
    pub fn inlines(&self, length: usize) -> bool {
        let settings = &self.hold.calls.map_cache().cluster_map().settings;
        self.is_blank && settings.inlines(length, self.block_size)
    }

    pub async fn close_inline(&mut self, bytes: Bytes) -> Result<()> {
        self.end(WriteStep::CloseInline(Inline::new(bytes), Since))
            .await
    }

    /// Lets the file go with the bytes that were flushed.
    pub async fn abandon(&mut self) -> Result<()> {
        if self.renewer.is_none() {
            return Ok(());
        }
        self.end(WriteStep::Abandon).await
    }

    async fn end(&mut self, step: WriteStep) -> Result<()> {
        self.hold.step(step).await?;
        self.renewer = None;
        Ok(())
    }
}

impl Drop for WriteSession {
    fn drop(&mut self) {
        // If this fails or cannot run, the lease runs out and has the same effect.
        if self.renewer.is_some()
            && !self.shared
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let hold = self.hold.clone();
            runtime.spawn(async move { hold.step(WriteStep::Abandon).await.map(drop) });
        }
    }
}

impl Hold {
    async fn step(&self, step: WriteStep) -> Result<Answered> {
        let deadline = self.calls.deadline();
        while Instant::now() < deadline {
            let handle = self.handle.lock().clone();
            let vnode = handle.place.key.vnode;
            let change = Change::Write(handle, step.clone());
            match self.calls.change(vnode, &change, deadline).await {
                Ok(Answered {
                    answer: Answer::Moved(place),
                    ..
                }) => self.follow(place),
                result => return result.map_err(|error| error.about(&self.path)),
            }
        }
        Err(kept_moving().about(&self.path))
    }

    fn follow(&self, place: Place) {
        let mut handle = self.handle.lock();
        if place.moves > handle.place.moves {
            handle.place = place;
        }
    }

    async fn keep(self: Arc<Self>) {
        loop {
            let lease = self.calls.map_cache().cluster_map().settings.writer_lease;
            tokio::time::sleep(LONGEST_SILENCE.min(lease / RENEWALS_PER_LEASE)).await;
            // The writer learns of a loss at its next step.
            if let Ok(Renewal::Lost) = Box::pin(self.renew()).await {
                return;
            }
        }
    }

    async fn renew(&self) -> Result<Renewal> {
        loop {
            let handle = self.handle.lock().clone();
            match self.calls.renew_writer(&handle).await {
                Ok(Renewal::Moved(place)) => self.follow(place),
                renewal => return renewal,
            }
        }
    }
}
