//! The calls on a file's bytes.

use std::ops::Range;

use bytes::Bytes;
use reckonfs_common::{
    ErrorKind, Result,
    level::Since,
    path::FsPath,
    protocol::{
        inline::Inline,
        namespace::{Content, PathChange},
        upload::Remarks,
    },
};

use crate::{
    Client, CreateOptions, FileReader, FileWriter, MkdirOptions,
    calls::Answered,
    client::MADE_ANCESTORS,
    open_file::{OpenFile, WHOLE},
    session::WriteSession,
};

impl Client {
    /// Creates a file in a directory that exists, and opens it for writing.
    pub async fn create(&self, path: impl AsRef<str>) -> Result<FileWriter> {
        self.create_with(path, &CreateOptions::new()).await
    }

    /// Creates a file as `options` say, and opens it for writing.
    pub async fn create_with(
        &self,
        path: impl AsRef<str>,
        options: &CreateOptions,
    ) -> Result<FileWriter> {
        let path = FsPath::parse(path.as_ref())?;
        if options.is_atomic() {
            return self.create_atomic(path, options).await;
        }
        let opened = self.make_file(&path, options, Content::Unknown).await?;
        let mut session = self.session(path, opened).await?;
        session.is_blank = true;
        Ok(FileWriter::new(self.blocks.clone(), session))
    }

    /// Opens a closed file for writing at its end.
    pub async fn append(&self, path: impl AsRef<str>) -> Result<FileWriter> {
        let path = FsPath::parse(path.as_ref())?;
        let opened = self.calls.change_at(&path, PathChange::Append).await;
        let opened = opened.map_err(|error| error.about(&path))?;
        Ok(FileWriter::new(
            self.blocks.clone(),
            self.session(path, opened).await?,
        ))
    }

    /// Creates a file with these bytes, in fewer calls than a writer needs.
    /// As with a writer, a failure may leave the file empty or short, unless it is `Unavailable`.
    pub async fn write(&self, path: impl AsRef<str>, bytes: impl Into<Bytes>) -> Result<()> {
        self.write_with(path, bytes, &CreateOptions::new()).await
    }

    /// As [`write`](Self::write), with `options`.
    pub async fn write_with(
        &self,
        path: impl AsRef<str>,
        bytes: impl Into<Bytes>,
        options: &CreateOptions,
    ) -> Result<()> {
        let (path, bytes) = (FsPath::parse(path.as_ref())?, bytes.into());
        if options.is_atomic() {
            return Box::pin(self.put(path, bytes, options, Remarks::default())).await;
        } else if bytes.is_empty() {
            return self
                .make_file(&path, options, Content::Empty)
                .await
                .map(drop);
        }
        if self.inlines(&bytes, options) {
            let content = Content::Inline(Inline::new(bytes.clone()), Since);
            match self.make_file(&path, options, content).await {
                Err(error) if error.kind() == ErrorKind::StorageFull => {}
                made => return made.map(drop),
            }
        }
        let opened = self
            .make_file(
                &path,
                options,
                Content::Coming {
                    preference: self.blocks.preference(),
                },
            )
            .await?;
        let session = self.session(path, opened).await?;
        let written = Box::pin(FileWriter::write_whole(self.blocks.clone(), session, bytes)).await;
        written.map_err(|error| error.after("the file is left empty or short"))
    }

    /// Opens a file for reading. The reader sees the bytes that were flushed by now.
    pub async fn open(&self, path: impl AsRef<str>) -> Result<FileReader> {
        self.open_part(&FsPath::parse(path.as_ref())?, WHOLE).await
    }

    /// For a reader of these bytes alone, who may be given no others. No stable API.
    #[doc(hidden)]
    pub async fn open_part(&self, path: &FsPath, part: Range<u64>) -> Result<FileReader> {
        let file = OpenFile::open(&self.calls, path.clone(), part).await?;
        Ok(FileReader::new(self.blocks.clone(), file))
    }

    /// Reads a whole file into memory.
    pub async fn read(&self, path: impl AsRef<str>) -> Result<Bytes> {
        self.open(path).await?.read_at(0, usize::MAX).await
    }

    /// Shortens a closed file to `length` bytes.
    pub async fn truncate(&self, path: impl AsRef<str>, length: u64) -> Result<()> {
        self.change(
            &FsPath::parse(path.as_ref())?,
            PathChange::Truncate { length },
        )
        .await
    }

    /// Moves the bytes of up to 1,024 closed files to the end of `target` and deletes those files,
    /// atomically and without copying.
    pub async fn concat(&self, target: impl AsRef<str>, sources: &[impl AsRef<str>]) -> Result<()> {
        let sources = sources.iter().map(|source| FsPath::parse(source.as_ref()));
        let change = PathChange::Concat {
            sources: sources.collect::<Result<_>>()?,
        };
        self.change(&FsPath::parse(target.as_ref())?, change).await
    }

    pub(crate) async fn make_file(
        &self,
        path: &FsPath,
        options: &CreateOptions,
        content: Content,
    ) -> Result<Answered> {
        let CreateOptions {
            overwrite,
            parents,
            mode,
            block_size,
            unmasked,
            ..
        } = *options;
        let change = PathChange::Create {
            mode,
            block_size,
            overwrite,
            content,
            unmasked,
        };
        let mut made = self.calls.change_at(path, change.clone()).await;
        if parents
            && made
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::NotFound)
        {
            Box::pin(self.make_ancestors(path, &MkdirOptions::new())).await?;
            let again = self.calls.change_at(path, change).await;
            made = again.map_err(|error| error.after(MADE_ANCESTORS));
        }
        made.map_err(|error| error.about(path))
    }

    pub(crate) fn inlines(&self, bytes: &[u8], options: &CreateOptions) -> bool {
        let settings = &self.map_cache().cluster_map().settings;
        settings.inlines(bytes.len(), options.block_size.unwrap_or(u64::MAX))
    }

    pub(crate) async fn session(&self, path: FsPath, opened: Answered) -> Result<WriteSession> {
        WriteSession::new(self.calls.clone(), path, opened).await
    }
}
