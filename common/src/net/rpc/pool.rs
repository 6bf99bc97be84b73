//! One shared connection to each server, made on demand and made again when it breaks.

use std::{
    collections::HashMap,
    error::Error as _,
    fmt, io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::RwLock;
use serde::{Serialize, de::DeserializeOwned};
use tarpc::{
    RequestName,
    client::{self, RpcError},
    context::Context,
};
use tokio::time::{Instant, timeout_at};

use super::{context, transport::Transport};
use crate::{
    Error, ErrorKind, Result,
    ids::NodeId,
    net::{
        Address, Channel, Connector,
        limits::{MAX_CALL_TIME, MAX_REQUESTS_IN_FLIGHT},
    },
    telemetry::RequestId,
};

/// A client that `#[tarpc::service]` generated. Implement it with [`rpc_client!`](crate::rpc_client).
pub trait RpcClient: Clone + Send + Sync + 'static {
    type Request: RequestName + Serialize + Send + 'static;
    type Response: DeserializeOwned + Send + 'static;

    fn from_channel(channel: client::Channel<Self::Request, Self::Response>) -> Self;
}

/// Lets a [`Pool`] hold a service's client: `rpc_client!(FooClient, FooRequest, FooResponse);`.
#[macro_export]
macro_rules! rpc_client {
    ($client:ty, $request:ty, $response:ty $(,)?) => {
        impl $crate::net::RpcClient for $client {
            type Request = $request;
            type Response = $response;

            fn from_channel(channel: ::tarpc::client::Channel<$request, $response>) -> Self {
                channel.into()
            }
        }
    };
}

/// A call that got no answer.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    /// The server did not run it. Trying again may help only if the kind is `Unavailable`.
    #[error(transparent)]
    NotSent(Error),
    /// The server may have run it. Trying again may help only if the kind is `OutcomeUnknown`.
    #[error(transparent)]
    Lost(Error),
}

impl From<CallError> for Error {
    fn from(error: CallError) -> Self {
        let (CallError::NotSent(error) | CallError::Lost(error)) = error;
        error
    }
}

/// Connections to the servers of one service. Clones share them.
#[derive(Clone)]
pub struct Pool<C>(Arc<Links<C>>);

struct Links<C> {
    connector: Connector,
    channel: Channel,
    by_server: RwLock<HashMap<Server, Attempt<C>>>,
}

type Server = (Address, Option<NodeId>);
/// Shared, so that callers wait for one connect between them, and with no lock held.
type Attempt<C> = Shared<BoxFuture<'static, Result<Link<C>>>>;

#[derive(Clone)]
struct Link<C> {
    client: C,
    open: Arc<AtomicBool>,
}

impl<C: RpcClient> Pool<C> {
    pub fn new(connector: Connector, channel: Channel) -> Self {
        Self(Arc::new(Links {
            connector,
            channel,
            by_server: RwLock::default(),
        }))
    }

    pub fn connector(&self) -> &Connector {
        &self.0.connector
    }

    /// Makes one call, which takes `timeout` at most, connecting included.
    pub async fn call<T, F>(
        &self,
        address: &Address,
        node: Option<NodeId>,
        timeout: Duration,
        call: impl FnOnce(C, Context) -> F,
    ) -> Result<T, CallError>
    where
        F: Future<Output = Result<T, RpcError>>,
    {
        let deadline = Instant::now() + timeout.min(MAX_CALL_TIME);
        let server = (address.clone(), node);
        let client = match self.connected(&server) {
            Some(client) => client,
            None => {
                let link = timeout_at(deadline, self.connect(server)).await;
                let link = link.unwrap_or_else(|_| {
                    let message =
                        format!("cannot connect to {address}: no answer in {timeout:.1?}");
                    Err(ErrorKind::Unavailable.because(message))
                });
                link.map_err(CallError::NotSent)?.client
            }
        };
        let request = RequestId::current().unwrap_or_else(RequestId::random);
        // tarpc's own timer does not run while a call waits for room in the connection.
        let answer = timeout_at(deadline, call(client, context(deadline, request))).await;
        answer
            .unwrap_or(Err(RpcError::DeadlineExceeded))
            .map_err(|error| explain(error, address, timeout))
    }

    fn connected(&self, server: &Server) -> Option<C> {
        let links = self.0.by_server.read();
        let link = links.get(server)?.peek()?.as_ref().ok()?;
        link.is_open().then(|| link.client.clone())
    }

    fn connect(&self, server: Server) -> Attempt<C> {
        let usable = |attempt: &Attempt<C>| {
            let outcome = attempt.peek();
            outcome.is_none_or(|link| link.as_ref().is_ok_and(Link::is_open))
        };
        let mut links = self.0.by_server.write();
        if let Some(attempt) = links.get(&server).filter(|attempt| usable(attempt)) {
            return attempt.clone();
        }
        if links.len() == links.capacity() {
            links.retain(|_, attempt| usable(attempt));
        }
        let opening = Link::open(self.0.connector.clone(), server.clone(), self.0.channel);
        let attempt = opening.boxed().shared();
        links.insert(server, attempt.clone());
        drop(links);
        // The attempt outlives impatient callers, so short timeouts cannot keep a link from forming.
        tokio::spawn(attempt.clone().map(drop));
        attempt
    }
}

impl<C> fmt::Debug for Pool<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pool").field(&self.0.channel).finish()
    }
}

impl<C: RpcClient> Link<C> {
    async fn open(connector: Connector, (address, node): Server, channel: Channel) -> Result<Self> {
        let stream = connector.connect(&address, node, channel).await?;
        let (transport, open) = Transport::<C::Request, C::Response>::new(stream);
        let mut config = client::Config::default();
        config.max_in_flight_requests = MAX_REQUESTS_IN_FLIGHT;
        config.pending_request_buffer = MAX_REQUESTS_IN_FLIGHT;
        let client::NewClient { client, dispatch } = client::new(config, transport);
        tokio::spawn(dispatch.map(drop));
        let client = C::from_channel(client);
        Ok(Self { client, open })
    }

    fn is_open(&self) -> bool {
        self.open.load(Ordering::Acquire)
    }
}

fn explain(error: RpcError, address: &Address, timeout: Duration) -> CallError {
    let error_of =
        |kind: ErrorKind, why: &dyn fmt::Display| kind.because(format!("{address}: {why}"));
    let lost = |why: &dyn fmt::Display| CallError::Lost(error_of(ErrorKind::OutcomeUnknown, why));
    let late = || lost(&format_args!("no answer in {timeout:.1?}"));
    match error {
        RpcError::Send(why) => CallError::NotSent(error_of(ErrorKind::LimitExceeded, &why)),
        RpcError::Shutdown => lost(&"the connection was closed"),
        RpcError::Channel(broken) => match broken.source() {
            Some(why) => lost(&why),
            None => lost(&broken),
        },
        RpcError::DeadlineExceeded => late(),
        RpcError::Server(failure) => match failure.kind {
            io::ErrorKind::TimedOut => late(),
            io::ErrorKind::InvalidData => {
                CallError::NotSent(error_of(ErrorKind::Incompatible, &failure.detail))
            }
            io::ErrorKind::FileTooLarge => {
                CallError::Lost(error_of(ErrorKind::LimitExceeded, &failure.detail))
            }
            _ => lost(&failure.detail),
        },
    }
}
