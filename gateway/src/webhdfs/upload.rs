//! Streams a request's body into a file, and lets go of the file however that ends.

use std::{sync::LazyLock, time::Duration};

use bytes::{Bytes, BytesMut};
use reckonfs_client::FileWriter;
use reckonfs_common::{
    ErrorKind, Result,
    telemetry::{self, Counter, RequestId},
};
use tokio::time::{Instant, sleep, timeout_at};

use super::call::Reply;
use crate::{
    exception::{Class, Exception},
    http::RequestBody,
    server::Gateway,
};

/// A body that ends within this size and time is written whole, in fewer calls than a stream needs.
const SMALL_BYTES: usize = 256 << 10;
const SMALL_WAIT: Duration = Duration::from_millis(100);
/// A client that broke off can be back before any gateway has seen its old connection close.
const WRITER_WAIT: Duration = Duration::from_secs(3);

static RECEIVED: LazyLock<Counter> = LazyLock::new(|| {
    telemetry::counter(
        "gateway_received_bytes",
        "Bytes of files received over HTTP",
    )
});

/// Runs `upload` apart from its connection. If it were dropped in the middle of opening its file,
/// nothing would free that file before its lease ran out.
pub(super) async fn detach(
    gateway: &Gateway,
    upload: impl Future<Output = Reply> + Send + 'static,
) -> Reply {
    let permit = gateway.begin_transfer().await?;
    let id = RequestId::current().unwrap_or_else(RequestId::random);
    let task = gateway.uploads.spawn(id.scope(async move {
        let _permit = permit;
        upload.await
    }));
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

pub(super) struct Upload {
    /// What arrived first.
    head: Bytes,
    /// None if that was all.
    rest: Option<RequestBody>,
}

impl Upload {
    pub async fn begin(mut body: RequestBody) -> Result<Self, Exception> {
        let deadline = Instant::now() + SMALL_WAIT;
        let mut head = BytesMut::new();
        let rest = loop {
            match timeout_at(deadline, body.next()).await {
                Ok(bytes) => match bytes? {
                    Some(bytes) => head.extend_from_slice(&bytes),
                    None => break None,
                },
                Err(_) => break Some(body),
            }
            if head.len() > SMALL_BYTES {
                break Some(body);
            }
        };
        RECEIVED.inc_by(head.len() as u64);
        let head = head.freeze();
        Ok(Self { head, rest })
    }

    pub fn whole(&self) -> Option<&Bytes> {
        self.rest.is_none().then_some(&self.head)
    }

    /// Returns once the file is closed and durable, or else given up.
    pub async fn finish(self, mut writer: FileWriter) -> Result<(), Exception> {
        match self.copy_to(&mut writer).await {
            Ok(()) => Ok(writer.close().await?),
            Err(exception) => {
                if let Err(error) = writer.abort().await {
                    tracing::warn!(%error, "a broken upload holds its file until its lease ends");
                }
                Err(exception)
            }
        }
    }

    async fn copy_to(self, writer: &mut FileWriter) -> Result<(), Exception> {
        writer.write_bytes(self.head).await?;
        if let Some(mut body) = self.rest {
            while let Some(bytes) = body.next().await? {
                RECEIVED.inc_by(bytes.len() as u64);
                writer.write_bytes(bytes).await?;
            }
        }
        Ok(())
    }
}
