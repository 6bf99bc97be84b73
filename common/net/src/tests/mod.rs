//! A small service on real loopback sockets.

mod admission;
mod calls;
mod decoders;

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use reckonfs_base::{
    identity::Identity,
    ids::{ClusterId, NodeId},
};
use reckonfs_host::telemetry::RequestId;
use tarpc::context::Context;
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::*;
use crate::security::{Credentials, Principal};

const PATIENCE: Duration = Duration::from_secs(60);
const NODE: NodeId = NodeId(1);
const CLUSTER: ClusterId = ClusterId(2);

#[tarpc::service]
trait Probe {
    async fn echo(bytes: Bytes) -> Bytes;
    async fn caller() -> Option<String>;
    async fn request_id() -> Option<RequestId>;
    /// Returns once the test opens the gate.
    async fn wait();
    /// The task that did the work.
    async fn task() -> Option<String>;
}

rpc_client!(ProbeCaller = ProbeClient<ProbeRequest, ProbeResponse>);

#[derive(Clone)]
struct Handler {
    principal: Principal,
    state: Arc<State>,
}

struct State {
    connections: AtomicUsize,
    /// Cloned by each call in `wait`, so that the test can count them.
    waiting: Arc<()>,
    gate: Semaphore,
}

impl Probe for Handler {
    async fn echo(self, _: Context, bytes: Bytes) -> Bytes {
        bytes
    }

    async fn caller(self, _: Context) -> Option<String> {
        match self.principal {
            Principal::User(identity) => Some(identity.name.clone()),
            Principal::Server => None,
        }
    }

    async fn request_id(self, _: Context) -> Option<RequestId> {
        RequestId::current()
    }

    async fn task(self, _: Context) -> Option<String> {
        spread(async { tokio::task::id().to_string() }).await
    }

    async fn wait(self, _: Context) {
        let _counted = self.state.waiting.clone();
        drop(self.state.gate.acquire().await);
    }
}

struct Server {
    address: Address,
    state: Arc<State>,
    _stop: DropGuard,
}

impl Server {
    async fn start(security: Security) -> Self {
        Self::start_with_frozen_connections(security, 0).await
    }

    /// The first `frozen` connections are let in, and then never read or written.
    async fn start_with_frozen_connections(security: Security, frozen: usize) -> Self {
        let any_port = "127.0.0.1:0".parse().unwrap();
        let listener = Listener::bind(&any_port, security).await.unwrap();
        let address = listener.local_address();
        let state = Arc::new(State {
            connections: AtomicUsize::new(0),
            waiting: Arc::default(),
            gate: Semaphore::new(0),
        });
        let identity = LocalIdentity::new(NODE);
        identity.set_cluster(CLUSTER);
        let stop = CancellationToken::new();
        let shared = state.clone();
        tokio::spawn(listener.serve(identity, stop.clone(), move |accepted| {
            let state = shared.clone();
            async move {
                if state.connections.fetch_add(1, Ordering::SeqCst) < frozen {
                    std::future::pending::<()>().await;
                }
                let principal = accepted.principal;
                serve_rpc(accepted.stream, Handler { principal, state }.serve()).await;
            }
        }));
        Self {
            address,
            state,
            _stop: stop.drop_guard(),
        }
    }

    fn connections(&self) -> usize {
        self.state.connections.load(Ordering::SeqCst)
    }

    fn waiting(&self) -> usize {
        Arc::strong_count(&self.state.waiting) - 1
    }
}

fn identity(name: &str) -> Identity {
    Identity {
        name: name.to_owned(),
        groups: Vec::new(),
    }
}

fn named(name: &str) -> Connector {
    Connector::for_user(Credentials::user(identity(name)))
}

fn pool(connector: Connector) -> Pool<ProbeCaller> {
    Pool::new(connector, Channel::Namespace)
}

async fn caller(pool: &Pool<ProbeCaller>, address: &Address) -> Result<Option<String>, CallError> {
    let call = |client: ProbeCaller, context| async move { client.caller(context).await };
    pool.call(address, None, PATIENCE, call).await
}

async fn echo(
    pool: &Pool<ProbeCaller>,
    address: &Address,
    bytes: Bytes,
) -> Result<Bytes, CallError> {
    let call = |client: ProbeCaller, context| async move { client.echo(context, bytes).await };
    pool.call(address, None, PATIENCE, call).await
}

async fn wait(
    pool: Pool<ProbeCaller>,
    address: Address,
    timeout: Duration,
) -> Result<(), CallError> {
    let call = |client: ProbeCaller, context| async move { client.wait(context).await };
    pool.call(&address, None, timeout, call).await
}

async fn eventually(condition: impl AsyncFn() -> bool) {
    let polling = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, polling).await.unwrap();
}
