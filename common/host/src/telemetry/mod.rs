//! The process's metrics, and the id that ties one request's log lines together across servers.
//!
//! A released metric keeps its name. Start with `metrics.rs`.

mod metrics;
mod request_id;

pub use prometheus_client::metrics::{
    counter::Counter, family::Family, gauge::Gauge, histogram::Histogram,
};

pub use self::{
    metrics::{CONTENT_TYPE, counter, gauge, histogram, register, render},
    request_id::RequestId,
};

/// Log directives to put before the user's own. tarpc would otherwise open a span for every call.
pub const QUIET_DEPENDENCIES: &str = "tarpc=off,openraft=off,raft_engine=error,fjall=error,lsm_tree=error,sled=error,rustls=off,s3s=off";
