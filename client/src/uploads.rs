//! Atomic writes. Their bytes are staged out of sight, whole or in parts, and then published.

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use reckonfs_common::{
    ErrorKind, Result,
    host::wall_clock,
    level::Since,
    path::FsPath,
    protocol::{
        inline::Inline,
        label::{Condition, ETag},
        namespace::{Change, PathChange, Query, ReadReply},
        upload::{
            Remarks, STAGING_LAYOUT, Shelf, Staged, StagingScan, Terms, Upload, UploadId,
            UploadStep, Written, no_such_upload,
        },
    },
    ring::VNode,
};

use crate::{
    Client, CreateOptions, FileWriter, MkdirOptions,
    calls::{Answered, Calls, unexpected_reply},
    client::MADE_ANCESTORS,
    session::WriteSession,
};

/// What a scratch becomes.
pub(crate) struct Destination {
    client: Client,
    upload: Upload,
    role: Role,
    pub remarks: Remarks,
}

enum Role {
    File(CreateOptions),
    Part(u16),
}

impl Destination {
    pub async fn reach(&self, written: Written) -> Result<()> {
        let (client, upload, remarks) = (&self.client, &self.upload, self.remarks.clone());
        match &self.role {
            Role::File(options) => {
                let step = UploadStep::Publish(written, options.terms(remarks));
                client.publish(upload, step, options).await
            }
            Role::Part(number) => {
                let step = UploadStep::KeepPart(written, *number, remarks);
                client.upload_step(upload, step).await.map(drop)
            }
        }
    }
}

impl CreateOptions {
    pub(crate) fn condition(&self) -> Condition {
        match self.etag {
            Some(etag) => Condition::FileWith(etag),
            None if self.must_exist => Condition::File,
            None if self.overwrite => Condition::Any,
            None => Condition::Absent,
        }
    }

    fn terms(&self, remarks: Remarks) -> Terms {
        Terms {
            mode: self.mode,
            unmasked: self.unmasked,
            block_size: self.block_size,
            condition: self.condition(),
            remarks,
        }
    }

    /// How many names of the path must be directories from the start.
    fn existing_depth(&self) -> u16 {
        match (self.implies_parents, self.parents) {
            (true, _) => 1,
            (_, true) => 0,
            _ => u16::MAX,
        }
    }
}

fn new_upload(path: FsPath) -> Upload {
    let id = UploadId::new(wall_clock::now(), rand::random());
    Upload { path, id }
}

/// No stable API.
#[doc(hidden)]
impl Client {
    pub async fn put(
        &self,
        path: FsPath,
        bytes: Bytes,
        options: &CreateOptions,
        remarks: Remarks,
    ) -> Result<()> {
        if bytes.is_empty() || self.inlines(&bytes, options) {
            let inline = (!bytes.is_empty()).then(|| Inline::new(bytes.clone()));
            let terms = Box::new(options.terms(remarks.clone()));
            let put = || self.change(&path, PathChange::Put(Since, inline.clone(), terms.clone()));
            match self.with_parents(&path, options, put).await {
                Err(error) if error.kind() == ErrorKind::StorageFull && !bytes.is_empty() => {}
                outcome => return outcome,
            }
        }
        let role = Role::File(options.clone());
        let session = self.open_scratch(new_upload(path), role, options, remarks);
        let session = Box::pin(session).await?;
        Box::pin(FileWriter::write_whole(self.blocks.clone(), session, bytes)).await
    }

    pub(crate) async fn create_atomic(
        &self,
        path: FsPath,
        options: &CreateOptions,
    ) -> Result<FileWriter> {
        let role = Role::File(options.clone());
        let session = self.open_scratch(new_upload(path), role, options, Remarks::default());
        Ok(FileWriter::new(self.blocks.clone(), session.await?))
    }

    pub async fn begin_upload(
        &self,
        path: FsPath,
        options: &CreateOptions,
        description: Option<Bytes>,
    ) -> Result<Upload> {
        let (upload, must_exist) = (new_upload(path), options.existing_depth());
        let step = UploadStep::Begin {
            must_exist,
            description,
        };
        self.upload_step(&upload, step).await?;
        Ok(upload)
    }

    /// The part is kept when the writer is closed, which must give it an ETag.
    pub async fn write_part(
        &self,
        upload: &Upload,
        number: u16,
        options: &CreateOptions,
    ) -> Result<FileWriter> {
        let role = Role::Part(number);
        let session = self.open_scratch(upload.clone(), role, options, Remarks::default());
        Ok(FileWriter::new(self.blocks.clone(), session.await?))
    }

    /// Copies no bytes. If it fails, the upload stays as it was.
    pub async fn complete_upload(
        &self,
        upload: &Upload,
        parts: Vec<(u16, ETag)>,
        options: &CreateOptions,
        remarks: Remarks,
    ) -> Result<()> {
        let step = UploadStep::Complete(parts, options.terms(remarks));
        self.publish(upload, step, options).await
    }

    pub async fn abort_upload(&self, upload: &Upload) -> Result<()> {
        self.upload_step(upload, UploadStep::Abort).await.map(drop)
    }

    pub async fn head(&self, upload: &Upload) -> Result<Staged> {
        let mut prefix = upload.key(Shelf::Heads).name;
        prefix.pop();
        let found = self.staged_of(upload, prefix, String::new()).await?.pop();
        found.ok_or_else(|| no_such_upload().about(&upload.path))
    }

    /// Those with a number above `after`.
    pub async fn parts(&self, upload: &Upload, after: u16) -> Result<Vec<(u16, Staged)>> {
        let prefix = upload.parts_prefix();
        let found = self.staged_of(upload, prefix.clone(), upload.part_key(after).name);
        let numbered = |it: Staged| Some((it.name.strip_prefix(&prefix)?.parse().ok()?, it));
        Ok(found.await?.into_iter().filter_map(numbered).collect())
    }

    /// The caller's uploads in parts to the keys below `top` that start with `prefix`, in the order of
    /// keys and then of ids. `after` is a key, with the last id to skip or else with none for all.
    pub fn uploads(
        &self,
        top: &FsPath,
        prefix: &str,
        after: Option<(&str, Option<&str>)>,
    ) -> impl Stream<Item = Result<(Upload, Staged)>> + use<> {
        let name = |key: &str| Shelf::Heads.name(format_args!("{top}/{key}"));
        let after = after.map(|(key, id)| format!("{}\0{}.", name(key), id.unwrap_or("~")));
        let heads = self.staged(top, name(prefix), after.unwrap_or_default());
        heads.try_filter_map(|it| std::future::ready(Ok(Upload::named(&it.name).zip(Some(it)))))
    }

    /// The caller's records in the staging directory, in the order of their names. `subject` is for
    /// errors and the audit log.
    pub fn staged(
        &self,
        subject: &FsPath,
        prefix: String,
        after: String,
    ) -> impl Stream<Item = Result<Staged>> + use<> {
        let (stripes, scan) = (STAGING_LAYOUT.vnodes(), StagingScan { prefix, after });
        scan_staging(self.calls.clone(), subject.clone(), stripes.collect(), scan)
    }

    async fn staged_of(
        &self,
        upload: &Upload,
        prefix: String,
        after: String,
    ) -> Result<Vec<Staged>> {
        let (path, scan) = (upload.path.clone(), StagingScan { prefix, after });
        let found = scan_staging(self.calls.clone(), path, vec![upload.vnode()], scan);
        found.try_collect().await
    }

    async fn open_scratch(
        &self,
        upload: Upload,
        role: Role,
        options: &CreateOptions,
        remarks: Remarks,
    ) -> Result<WriteSession> {
        let step = UploadStep::Open {
            must_exist: options.existing_depth(),
            block_size: options.block_size,
            preference: self.blocks.preference(),
        };
        let scratch = new_upload(upload.path.clone());
        // Whether or not a scratch was made, no file has changed.
        let opened = (self.upload_step(&scratch, step).await).map_err(|it| match it.kind() {
            ErrorKind::OutcomeUnknown => ErrorKind::Unavailable.because(it.to_string()),
            _ => it,
        })?;
        let mut session = self.session(scratch.path, opened).await?;
        session.destination = Some(Box::new(Destination {
            client: self.clone(),
            upload,
            role,
            remarks,
        }));
        Ok(session)
    }

    async fn publish(
        &self,
        upload: &Upload,
        step: UploadStep,
        options: &CreateOptions,
    ) -> Result<()> {
        let attempt = || async { self.upload_step(upload, step.clone()).await.map(drop) };
        self.with_parents(&upload.path, options, attempt).await
    }

    async fn upload_step(&self, upload: &Upload, step: UploadStep) -> Result<Answered> {
        let change = Change::Upload(Since, upload.clone(), Box::new(step));
        let answered = (self.calls).change(upload.vnode(), &change, self.calls.deadline());
        answered.await.map_err(|error| error.about(&upload.path))
    }

    async fn with_parents<F: Future<Output = Result<()>>>(
        &self,
        path: &FsPath,
        options: &CreateOptions,
        attempt: impl Fn() -> F,
    ) -> Result<()> {
        match attempt().await {
            outcome if !options.condition().allows_absence() => outcome,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                if options.implies_parents {
                    Box::pin(self.with_implied_parents(path, attempt)).await
                } else if options.parents {
                    Box::pin(self.make_ancestors(path, &MkdirOptions::new())).await?;
                    attempt().await.map_err(|it| it.after(MADE_ANCESTORS))
                } else {
                    Err(error)
                }
            }
            Err(error) if error.kind() == ErrorKind::IsADirectory && options.implies_parents => {
                let removal = self.remove_hollow(path, Condition::ImpliedDirectory);
                Box::pin(removal).await.map_err(|_| error)?;
                Box::pin(self.with_implied_parents(path, attempt)).await
            }
            outcome => outcome,
        }
    }
}

fn scan_staging(
    calls: Arc<Calls>,
    subject: FsPath,
    stripes: Vec<VNode>,
    scan: StagingScan,
) -> impl Stream<Item = Result<Staged>> {
    let pages = stream::try_unfold(Some(scan), move |scan| {
        let (calls, subject, stripes) = (calls.clone(), subject.clone(), stripes.clone());
        async move {
            let Some(scan) = scan else {
                return Result::<_>::Ok(None);
            };
            let query = Query::Staging(Since, Box::new(scan.clone()));
            let ask = |vnode| calls.request(vnode, &subject, query.clone());
            let reads = Vec::from_iter(stripes.into_iter().map(ask));
            let (mut page, mut ends) = (Vec::new(), Vec::new());
            for reply in calls.inspect_all(&reads).await {
                let ReadReply::Staging(_, found, resume) =
                    reply.map_err(|it| it.about(&subject))?
                else {
                    return Err(unexpected_reply());
                };
                page.extend(found);
                ends.extend(resume);
            }
            // Beyond the first stripe to stop, names may be missing.
            let end = ends.into_iter().min();
            page.retain(|it| end.as_ref().is_none_or(|end| it.name <= *end));
            page.sort_unstable_by(|one, other| one.name.cmp(&other.name));
            let rest = end.map(|after| StagingScan { after, ..scan });
            Ok(Some((stream::iter(page.into_iter().map(Ok)), rest)))
        }
    });
    pages.try_flatten()
}
