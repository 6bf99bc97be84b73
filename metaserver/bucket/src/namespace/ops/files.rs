//! Changes to a file's blocks, and the one writer that it may have.

use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::BlockId,
    placement::ledger::BlockState,
    protocol::{
        inline::Inline,
        namespace::{Answer, BlockEnd, MAX_FILE_BLOCKS, Place, RecordKey, WriteHandle, WriteStep},
        refusal::{Refusal, Routed},
        upload::STAGING_ID,
    },
};
use reckonfs_replication::StoreView;

use super::{memos, tree::already_exists};
use crate::namespace::{
    Applying, BucketMachine, EarlyEnd, Txn,
    access::{Caller, WRITE},
    busy,
    command::{ConcatSource, Site},
    contended, failed,
    record::{Body, File, Record, Writer},
    tables::values::Settlement,
};

pub struct FileSpec {
    pub mode: u16,
    pub block_size: u64,
    pub overwrite: bool,
    pub writer: Option<u64>,
    pub relayed: bool,
    pub block: Option<BlockId>,
    pub inline: Option<Inline>,
}

/// What became of the file that a writer holds.
pub enum Whereabouts {
    Here(Box<Record>),
    Moved(Place),
    Lost,
}

pub fn is_a_directory() -> Error {
    ErrorKind::IsADirectory.because("is a directory")
}

/// The record's file, if nobody is writing it.
pub fn closed_file(record: &mut Record) -> Routed<&mut File> {
    let Body::File(file) = &mut record.body else {
        return Err(is_a_directory().into());
    };
    match &file.writer {
        None => Ok(file),
        Some(writer) if writer.recovering => Err(busy(
            "the file's last block waits for its datanodes to seal it",
        )),
        Some(Writer { user, .. }) => {
            let message = format!("is being written by {user}; wait until it is closed");
            Err(ErrorKind::BeingWritten.because(message).into())
        }
    }
}

fn writable<'a>(caller: &Caller, record: &'a mut Record) -> Applying<&'a mut File> {
    caller.require(WRITE, &record.permissions, "it")?;
    closed_file(record).map_err(|refusal| match refusal {
        Refusal::Failed(error) => EarlyEnd::Failed(error),
        refusal => refusal.into(),
    })
}

/// The primary spills an inline file before it asks for more blocks, but another may have come since.
fn extensible<'a>(caller: &Caller, record: &'a mut Record) -> Applying<&'a mut File> {
    let file = writable(caller, record)?;
    match file.inline {
        None => Ok(file),
        Some(_) => Err(contended().into()),
    }
}

pub(super) fn lease_lost() -> EarlyEnd {
    let message = "the file was deleted, or closed because its writer was silent";
    failed(ErrorKind::LeaseLost, message)
}

pub(super) fn check_block_count(blocks: usize) -> Applying<()> {
    let message = || format!("a file may have at most {MAX_FILE_BLOCKS} blocks; start another");
    let fits = (blocks <= MAX_FILE_BLOCKS).then_some(());
    fits.ok_or_else(|| failed(ErrorKind::LimitExceeded, message()))
}

pub(super) fn new_writer(id: u64, relayed: bool, caller: &Caller, has_open_block: bool) -> Writer {
    Writer {
        id,
        user: caller.name().to_owned(),
        has_open_block,
        recovering: false,
        relayed,
    }
}

pub(super) fn opened(key: RecordKey, record: &Record, block: Option<BlockId>) -> Answer {
    let opened = |(handle, block_size)| Answer::Opened {
        handle,
        block_size,
        block,
    };
    record.write_handle(key).map_or(Answer::Done, opened)
}

impl Record {
    /// With the file's block size.
    pub fn write_handle(&self, key: RecordKey) -> Option<(WriteHandle, u64)> {
        let handle = WriteHandle {
            file: self.id,
            writer: self.writer()?.id,
            place: Place {
                key,
                moves: self.moves,
            },
        };
        Some((handle, self.file()?.block_size))
    }
}

impl Writer {
    pub fn acts_for(&self, caller: &Caller) -> bool {
        !self.recovering && caller.is(&self.user)
    }
}

impl File {
    pub fn open_block(&self) -> Option<BlockEnd> {
        self.writer
            .as_ref()
            .filter(|writer| writer.has_open_block)?;
        self.blocks.last().copied()
    }

    pub fn sealed_blocks(&self) -> &[BlockEnd] {
        &self.blocks[..self.blocks.len() - usize::from(self.open_block().is_some())]
    }

    fn require_length(&self, expected: Option<u64>) -> Applying<()> {
        match expected.map(|expected| (expected, self.length())) {
            Some((expected, length)) if expected != length => Err(failed(
                ErrorKind::InvalidInput,
                format!("it has {length} bytes, and its writer counts {expected}"),
            )),
            _ => Ok(()),
        }
    }

    /// Takes the writer's word on its open block. Flushed bytes are never given up.
    pub(super) fn extend_open_block(&mut self, end: Option<BlockEnd>) -> Applying<()> {
        match (self.open_block(), end) {
            (None, None) | (Some(BlockEnd { length: 0, .. }), None) => Ok(()),
            (Some(open), Some(end))
                if open.id == end.id && (open.length..=self.block_size).contains(&end.length) =>
            {
                self.blocks.pop();
                self.blocks.push(end);
                Ok(())
            }
            _ => Err(failed(
                ErrorKind::InvalidInput,
                "the writer named the wrong block or length",
            )),
        }
    }
}

impl BucketMachine {
    pub fn whereabouts(
        store: &dyn StoreView,
        caller: &Caller,
        handle: &WriteHandle,
    ) -> Result<Whereabouts> {
        let record = Self::record(store, &handle.place.key)?;
        let Some(record) = record.filter(|record| record.id == handle.file) else {
            let place = memos::forward(store, handle.file, &handle.place)?;
            return Ok(place.map_or(Whereabouts::Lost, Whereabouts::Moved));
        };
        let holds = |writer: &Writer| writer.id == handle.writer && writer.acts_for(caller);
        Ok(match record.writer().is_some_and(holds) {
            true => Whereabouts::Here(Box::new(record)),
            false => Whereabouts::Lost,
        })
    }
}

impl Txn<'_> {
    pub fn create(
        &mut self,
        caller: &Caller,
        now: u64,
        site: Site,
        new: FileSpec,
    ) -> Applying<Answer> {
        let old = self.claim(&site.key)?;
        match &old {
            Some(_) if !new.overwrite => return Err(already_exists()),
            Some(old) if old.directory_info().is_some() => {
                return Err(EarlyEnd::Failed(is_a_directory()));
            }
            Some(old) => caller.require(WRITE, &old.permissions, "it")?,
            None => {}
        }
        let parent = site.directory()?;
        caller.require(WRITE, &parent.permissions, "its directory")?;
        if let Some(block) = new.block {
            self.issue_block(block)?;
        }
        let file = File {
            writer: new
                .writer
                .map(|id| new_writer(id, new.relayed, caller, new.block.is_some())),
            inline: new.inline,
            ..File::closed(
                new.block_size,
                Vec::from_iter(new.block.map(BlockEnd::empty)),
            )
        };
        let record = self.new_record(caller, now, parent, new.mode, Body::File(file));
        self.mark_new(&record, new.block)?;
        self.overwrite(&site.key, old.as_ref(), Some(&record))?;
        Ok(opened(site.key, &record, new.block))
    }

    pub fn append(
        &mut self,
        caller: &Caller,
        key: RecordKey,
        writer: u64,
        relayed: bool,
    ) -> Applying<Answer> {
        let mut record = self.existing(&key)?;
        let file = extensible(caller, &mut record)?;
        file.writer = Some(new_writer(writer, relayed, caller, false));
        self.update(&key, &record)?;
        Ok(opened(key, &record, None))
    }

    pub fn write(
        &mut self,
        caller: &Caller,
        now: u64,
        handle: &WriteHandle,
        step: WriteStep,
        block: Option<BlockId>,
    ) -> Applying<Answer> {
        self.state.may_change(&handle.place.key)?;
        let mut record = match BucketMachine::whereabouts(self.store, caller, handle)? {
            Whereabouts::Here(record) => record,
            Whereabouts::Moved(place) => return Ok(Answer::Moved(place)),
            Whereabouts::Lost => return Err(lease_lost()),
        };
        if handle.place.key.parent == STAGING_ID && matches!(step, WriteStep::Abandon) {
            self.overwrite(&handle.place.key, Some(&record), None)?;
            return Ok(Answer::Done);
        }
        let Body::File(file) = &mut record.body else {
            return Err(EarlyEnd::Failed(is_a_directory()));
        };
        match step {
            WriteStep::Flush(end) => file.extend_open_block(Some(end))?,
            WriteStep::Close { finished } => {
                file.extend_open_block(finished)?;
                self.close(file)?;
            }
            WriteStep::AddBlock {
                finished, start, ..
            } => {
                let id = block.ok_or_else(|| failed(ErrorKind::Internal, "no block was chosen"))?;
                file.extend_open_block(finished)?;
                file.require_length(start)?;
                check_block_count(file.blocks.len() + 1)?;
                self.issue_block(id)?;
                self.end_open_block(file)?;
                file.blocks.push(BlockEnd::empty(id));
                file.writer
                    .iter_mut()
                    .for_each(|writer| writer.has_open_block = true);
            }
            WriteStep::CloseInline(inline, _) => {
                file.require_length(Some(0))?;
                if inline.length() as u64 > file.block_size {
                    return Err(failed(
                        ErrorKind::StorageFull,
                        "the bytes need more than one block",
                    ));
                }
                self.close(file)?;
                file.inline = Some(inline);
            }
            WriteStep::Abandon => self.shut_out(file)?,
            WriteStep::CloseAt(length, _) => {
                file.require_length(Some(length))?;
                self.shut_out(file)?;
            }
            WriteStep::EndBlock(end, _) => {
                file.extend_open_block(Some(end))?;
                self.end_open_block(file)?;
                file.writer
                    .iter_mut()
                    .for_each(|writer| writer.has_open_block = false);
            }
            WriteStep::HandOver(id, _) => file.writer.iter_mut().for_each(|writer| writer.id = id),
        }
        record.note_rewrite(now);
        self.mark_new(&record, block)?;
        self.update(&handle.place.key, &record)?;
        Ok(block.map_or(Answer::Done, Answer::Block))
    }

    pub fn recover(&mut self, key: &RecordKey, writer: u64, sealed: bool) -> Applying<()> {
        let record = self.claim(key)?;
        let held = |record: &Record| record.writer().is_some_and(|found| found.id == writer);
        let Some(mut record) = record.filter(held) else {
            return Ok(());
        };
        match &mut record.body {
            // After a rollback a file may have these blocks, so the sweeper looks before they go.
            Body::File(file) if key.parent == STAGING_ID => file.writer = None,
            Body::File(file) if sealed => self.close(file)?,
            Body::File(file) => self.shut_out(file)?,
            Body::Directory(_) => {}
        }
        Ok(self.update(key, &record)?)
    }

    pub fn recover_now(&mut self, caller: &Caller, key: &RecordKey) -> Applying<()> {
        let record = self.existing(key)?;
        caller.require(WRITE, &record.permissions, "it")?;
        match record.file().map(|file| &file.writer) {
            None => Err(EarlyEnd::Failed(is_a_directory())),
            Some(None) => Ok(()),
            Some(Some(writer)) => self.recover(key, writer.id, false),
        }
    }

    /// A file with flushed bytes in its open block stays open until that block is sealed.
    fn shut_out(&mut self, file: &mut File) -> Result<()> {
        if file.open_block().is_none_or(|block| block.length == 0) {
            return self.close(file);
        }
        file.writer
            .iter_mut()
            .for_each(|writer| writer.recovering = true);
        Ok(())
    }

    pub(super) fn close(&mut self, file: &mut File) -> Result<()> {
        self.end_open_block(file)?;
        file.writer = None;
        Ok(())
    }

    fn end_open_block(&mut self, file: &mut File) -> Result<()> {
        match file.open_block() {
            Some(BlockEnd { id, length: 0, .. }) => {
                file.blocks.pop();
                self.advance_blocks([id], BlockState::Dead)
            }
            Some(BlockEnd { id, .. }) => self.advance_blocks([id], BlockState::Live),
            None => Ok(()),
        }
    }

    pub fn truncate(
        &mut self,
        caller: &Caller,
        now: u64,
        key: &RecordKey,
        length: u64,
        edition: u32,
    ) -> Applying<()> {
        let mut record = self.existing(key)?;
        let file = writable(caller, &mut record)?;
        if length > file.length() {
            let message = format!(
                "cannot truncate to {length} bytes, as it has {}",
                file.length()
            );
            return Err(failed(ErrorKind::InvalidInput, message));
        }
        if let Some(inline) = file.inline.take().filter(|_| length > 0) {
            let bytes = inline.verified().map_err(EarlyEnd::Failed)?;
            file.inline = Some(Inline::new(bytes.slice(..length as usize)));
        }
        file.edition = edition;
        let mut left = length;
        let cut = Vec::from_iter(file.blocks.extract_if(.., |block| {
            let kept = block.length.min(left);
            if kept > 0 {
                (block.length, left) = (kept, left - kept);
            }
            kept == 0
        }));
        self.free_blocks(&cut)?;
        record.note_rewrite(now);
        Ok(self.update(key, &record)?)
    }

    pub fn concat(
        &mut self,
        caller: &Caller,
        now: u64,
        key: &RecordKey,
        sources: Vec<ConcatSource>,
    ) -> Applying<()> {
        let mut record = self.existing(key)?;
        let file = extensible(caller, &mut record)?;
        file.blocks
            .extend(sources.iter().flat_map(|source| &source.blocks));
        check_block_count(file.blocks.len())?;
        let taken = sources.iter().map(|it| (it.marks_rank, &it.blocks[..]));
        self.mark_taken(&mut record, taken, now)?;
        for ConcatSource { site, held, .. } in sources {
            if let Some(parent) = &site.parent {
                self.note_change_in(parent, now);
            }
            self.settle(held, site.key, Settlement::Take)?;
        }
        record.note_rewrite(now);
        Ok(self.update(key, &record)?)
    }
}
