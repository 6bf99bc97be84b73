//! One shared connection to each server, made on demand and made again when it breaks.

use std::{collections::HashMap, error::Error as _, fmt, io, sync::Arc, time::Duration};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::RwLock;
use reckonfs_base::{
    Error, ErrorKind, Result, address::Address, ids::NodeId, level::FINISH_COMMAND,
};
use reckonfs_host::telemetry::RequestId;
use serde::{Serialize, de::DeserializeOwned};
use tarpc::{RequestName, client::RpcError, context::Context};
use tokio::time::{Instant, timeout_at};

use super::{Line, context};
use crate::{Channel, Connector, descriptors, limits::MAX_CALL_TIME};

/// A client that `#[tarpc::service]` generated. Make one with [`rpc_client!`](crate::rpc_client).
pub trait RpcClient: Clone + Send + Sync + 'static {
    type Request: RequestName + Serialize + Send + 'static;
    type Response: DeserializeOwned + Send + 'static;

    fn on(line: Line<Self::Request, Self::Response>) -> Self;
}

/// Names a service's client as a [`Pool`] holds it:
/// `rpc_client!(pub FooClient = FooServiceClient<FooServiceRequest, FooServiceResponse>);`.
#[macro_export]
macro_rules! rpc_client {
    ($visibility:vis $name:ident = $generated:ident<$request:ty, $response:ty>) => {
        $visibility type $name = $generated<$crate::Line<$request, $response>>;

        impl $crate::RpcClient for $name {
            type Request = $request;
            type Response = $response;

            fn on(line: $crate::Line<$request, $response>) -> Self {
                line.into()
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
    /// The server runs a version that lacks something in the call, which was not sent.
    #[error(transparent)]
    TooNew(Error),
}

impl From<CallError> for Error {
    fn from(error: CallError) -> Self {
        let (CallError::NotSent(error) | CallError::Lost(error) | CallError::TooNew(error)) = error;
        error
    }
}

/// Connections to the servers of one service. Clones share them.
#[derive(Clone)]
pub struct Pool<C: RpcClient>(Arc<Links<C>>);

struct Links<C: RpcClient> {
    connector: Connector,
    channel: Channel,
    by_server: RwLock<HashMap<Server, ConnectAttempt<C>>>,
}

type Server = (Address, Option<NodeId>);
/// Shared, so that callers wait for one connect between them, and with no lock held.
type ConnectAttempt<C> = Shared<BoxFuture<'static, Result<PooledLine<C>>>>;
type PooledLine<C> = Line<<C as RpcClient>::Request, <C as RpcClient>::Response>;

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
        let line = match self.connected(&server) {
            Some(line) => line,
            None => {
                let link = timeout_at(deadline, self.connect(server)).await;
                let link = link.unwrap_or_else(|_| {
                    let message =
                        format!("cannot connect to {address}: no answer in {timeout:.1?}");
                    Err(ErrorKind::Unavailable.because(message))
                });
                link.map_err(CallError::NotSent)?
            }
        };
        let request = RequestId::current().unwrap_or_else(RequestId::random);
        let answer = timeout_at(deadline, call(C::on(line), context(deadline, request))).await;
        answer
            .unwrap_or(Err(RpcError::DeadlineExceeded))
            .map_err(|error| explain(error, address, timeout))
    }

    fn connected(&self, server: &Server) -> Option<PooledLine<C>> {
        let links = self.0.by_server.read();
        let link = links.get(server)?.peek()?.as_ref().ok()?;
        link.is_open().then(|| link.clone())
    }

    fn connect(&self, server: Server) -> ConnectAttempt<C> {
        let usable = |attempt: &ConnectAttempt<C>| {
            let outcome = attempt.peek();
            outcome.is_none_or(|link| link.as_ref().is_ok_and(Line::is_open))
        };
        let mut links = self.0.by_server.write();
        if let Some(attempt) = links.get(&server).filter(|attempt| usable(attempt)) {
            return attempt.clone();
        }
        if links.len() == links.capacity() {
            links.retain(|_, attempt| usable(attempt));
        }
        if descriptors::are_scarce() {
            // Each closes once its calls are over. Two make room for one, so the number falls.
            let open = links.extract_if(|_, attempt| attempt.peek().is_some());
            open.take(2).for_each(drop);
        }
        let (connector, channel) = (self.0.connector.clone(), self.0.channel);
        let (address, node) = server.clone();
        let opening = async move {
            let stream = connector.connect(&address, node, channel).await;
            stream.map(Line::open)
        };
        let attempt = opening.boxed().shared();
        links.insert(server, attempt.clone());
        drop(links);
        // The attempt outlives impatient callers, so short timeouts cannot keep a link from forming.
        tokio::spawn(attempt.clone().map(drop));
        attempt
    }
}

impl<C: RpcClient> fmt::Debug for Pool<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pool").field(&self.0.channel).finish()
    }
}

fn explain(error: RpcError, address: &Address, timeout: Duration) -> CallError {
    let error_of =
        |kind: ErrorKind, why: &dyn fmt::Display| kind.because(format!("{address}: {why}"));
    let lost = |why: &dyn fmt::Display| CallError::Lost(error_of(ErrorKind::OutcomeUnknown, why));
    let late = || lost(&format_args!("no answer in {timeout:.1?}"));
    match error {
        RpcError::Send(why) => match why.downcast_ref().map(Error::kind) {
            Some(ErrorKind::Incompatible) => CallError::TooNew(error_of(
                ErrorKind::Incompatible,
                &format_args!("{why}; upgrade every server, and run {FINISH_COMMAND}"),
            )),
            _ => CallError::NotSent(error_of(ErrorKind::LimitExceeded, &why)),
        },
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
