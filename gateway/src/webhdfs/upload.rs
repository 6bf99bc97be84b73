//! Streams a request's body into a file, and lets go of the file however that ends.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use reckonfs_client::FileWriter;
use reckonfs_common::{Error, ErrorKind, Result, host::telemetry::RequestId};
use tokio::time::{Instant, sleep, timeout_at};

use super::call::WebReply;
use crate::{
    hadoop::exception::{Class, Exception},
    http::RequestBody,
    state::Gateway,
    upload::{Feeder, RECEIVED, SMALL_BYTES, give_up},
};

/// How long a small body may take to be written whole. That is no longer than opening the file
/// takes anyway, since its name may pass to another meanwhile.
const SMALL_WAIT: Duration = Duration::from_millis(2);
/// A client that broke off can be back before any gateway has seen its old connection close.
const WRITER_WAIT: Duration = Duration::from_secs(3);

/// Runs `upload` apart from its connection. If it were dropped in the middle of opening its file,
/// nothing would free that file before its lease ran out.
pub(super) async fn detach(
    gateway: &Gateway,
    upload: impl Future<Output = WebReply> + Send + 'static,
) -> WebReply {
    let id = RequestId::current().unwrap_or_else(RequestId::random);
    let task = gateway.uploads.spawn(id.scope(upload));
    let stopped = |_| Err(Class::ServerFault.because("the upload was stopped"));
    task.await.unwrap_or_else(stopped)
}

/// Repeats `open` for a moment while another writer has the file.
pub(super) async fn once_free<T, F: Future<Output = Result<T>>>(open: impl Fn() -> F) -> Result<T> {
    let deadline = Instant::now() + WRITER_WAIT;
    let mut pause = Duration::from_millis(1);
    loop {
        match open().await {
            Err(error) if error.kind() == ErrorKind::BeingWritten && Instant::now() < deadline => {}
            outcome => return outcome,
        }
        sleep(pause).await;
        pause = (pause * 2).min(WRITER_WAIT / 16);
    }
}

pub(super) struct BodyUpload {
    /// What was gathered.
    head: Bytes,
    /// None if that was all.
    rest: Option<RequestBody>,
    feeder: Feeder,
}

impl BodyUpload {
    pub fn new(gateway: &Gateway, body: RequestBody) -> Self {
        Self {
            head: Bytes::new(),
            rest: Some(body),
            feeder: Feeder::new(gateway),
        }
    }

    /// Returns the whole body, if it is small and came with the request.
    pub async fn gather(&mut self) -> Result<Option<&Bytes>, Exception> {
        let deadline = Instant::now() + SMALL_WAIT;
        let mut head = BytesMut::new();
        while head.len() <= SMALL_BYTES
            && let Some(body) = self.rest.as_mut().filter(|body| body.is_flowing())
            && let Ok(bytes) = timeout_at(deadline, body.next()).await
        {
            match bytes? {
                Some(bytes) => head.extend_from_slice(&bytes),
                None => self.rest = None,
            }
        }
        RECEIVED.inc_by(head.len() as u64);
        self.head = head.freeze();
        Ok(self.rest.is_none().then_some(&self.head))
    }

    /// Returns once the file is closed and durable, or else given up. The cluster's errors pass
    /// through `explain`.
    pub async fn finish(
        self,
        mut writer: FileWriter,
        explain: fn(Error) -> Error,
    ) -> Result<(), Exception> {
        match self.copy_to(&mut writer, explain).await {
            Ok(()) => Ok(writer.close().await.map_err(explain)?),
            Err(exception) => {
                give_up(writer).await;
                Err(exception)
            }
        }
    }

    async fn copy_to(
        mut self,
        writer: &mut FileWriter,
        explain: fn(Error) -> Error,
    ) -> Result<(), Exception> {
        let mut bytes = self.head;
        loop {
            self.feeder.feed(writer, bytes).await.map_err(explain)?;
            let Some(body) = &mut self.rest else {
                return Ok(());
            };
            let Some(next) = body.next().await? else {
                return Ok(());
            };
            RECEIVED.inc_by(next.len() as u64);
            bytes = next;
        }
    }
}
