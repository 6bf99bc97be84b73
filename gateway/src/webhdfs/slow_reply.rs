//! Replies that may take longer than the 60 s for which Hadoop waits on a silent connection.
//!
//! JSON may begin with spaces, so a late reply starts early and sends one each second. That also
//! shows when the caller has gone, and the work is then dropped with the connection.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use axum::body::Body;
use futures::{StreamExt, stream};
use reckonfs_common::{
    Result,
    host::{
        failpoint,
        telemetry::{self, Counter},
    },
};
use serde_json::Value;
use tokio::time::timeout;

use super::call::{WebCall, WebReply, json, raw_json};
use crate::{http::ReadSide, limits::CALL_TIMEOUT};

const PULSE: Duration = Duration::from_secs(1);
/// Until then a failure can still have its own status, as an outage does.
const STATUS_WAIT: Duration = CALL_TIMEOUT.saturating_add(Duration::from_secs(10));

static ABANDONED: LazyLock<Counter> = LazyLock::new(|| {
    let help = "Checksums and summaries that were stopped because their caller had gone";
    telemetry::counter("gateway_abandoned_replies", help)
});

/// Counts work that is dropped before it is done.
struct AbandonCounter {
    done: bool,
}

impl Drop for AbandonCounter {
    fn drop(&mut self) {
        ABANDONED.inc_by((!self.done).into());
    }
}

/// A failure after the status has gone out cuts the connection.
pub(super) async fn slow_json(
    call: &WebCall,
    work: impl Future<Output = Result<Value>> + Send + 'static,
) -> WebReply {
    let mut work = Box::pin(async {
        let mut watch = AbandonCounter { done: false };
        let outcome = work.await;
        watch.done = true;
        outcome
    });
    let began = Instant::now();
    let read_side = call.request.extensions.get::<ReadSide>();
    loop {
        if let Ok(outcome) = timeout(PULSE, &mut work).await {
            return json(outcome?);
        }
        // A caller that has closed its side may still be reading. Only sending to it tells.
        let may_be_gone = read_side.is_some_and(ReadSide::is_closed);
        if may_be_gone || began.elapsed() >= STATUS_WAIT || failpoint::enabled("no-status-wait") {
            break;
        }
    }
    let pieces = stream::unfold(Some(work), |work| async {
        let mut work = work?;
        Some(match timeout(PULSE, &mut work).await {
            Ok(outcome) => (outcome.map(|value| value.to_string()), None),
            Err(_) => (Ok(" ".to_owned()), Some(work)),
        })
    });
    raw_json(Body::from_stream(pieces.inspect(|piece| {
        if let Err(error) = piece {
            tracing::warn!(%error, "a slow reply failed midway");
        }
    })))
}
