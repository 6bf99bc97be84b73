//! Requests sent just as they are given, which the client library would never do.

use std::{fmt::Debug, fs, time::Duration};

use reckonfs_common::{
    Result,
    address::Address,
    blockio::{
        frame::{FrameReader, FrameWriter},
        messages::{Reply, Request},
    },
    ids::{BlockId, BucketId},
    net::{
        Channel, Connector, Line, Pool, RpcClient, Stream,
        security::{Capability, Credentials},
    },
    path::FsPath,
    protocol::{namespace::*, routing::MapCache},
    ring::{Layout, VNode},
};
use serde::{Serialize, de::DeserializeOwned};
use tarpc::{RequestName, client::stub::Stub};

use crate::harness::{Cluster, Node, PATIENCE};

pub trait Message: Serialize + DeserializeOwned + Debug + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Debug + Send + Sync + 'static> Message for T {}

struct Untyped<Q, A>(Line<Q, A>);

impl<Q, A> Clone for Untyped<Q, A> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<Q: Message + RequestName, A: Message> RpcClient for Untyped<Q, A> {
    type Request = Q;
    type Response = A;

    fn on(line: Line<Q, A>) -> Self {
        Self(line)
    }
}

/// One service of one server.
pub struct Service<Q: Message + RequestName, A: Message> {
    pool: Pool<Untyped<Q, A>>,
    address: Address,
}

impl<Q: Message + RequestName, A: Message> Service<Q, A> {
    pub fn new(connector: &Connector, node: &Node, channel: Channel) -> Self {
        Self {
            pool: Pool::new(connector.clone(), channel),
            address: address_of(node),
        }
    }

    pub async fn call(&self, request: Q) -> Result<A> {
        self.call_within(PATIENCE, request).await
    }

    pub async fn call_within(&self, timeout: Duration, request: Q) -> Result<A> {
        let send =
            |client: Untyped<Q, A>, context| async move { client.0.call(context, request).await };
        Ok(self.pool.call(&self.address, None, timeout, send).await?)
    }
}

pub fn address_of(node: &Node) -> Address {
    node.address().parse().unwrap()
}

pub fn connector_with(cluster: &Cluster, token: &str) -> Connector {
    let ca = fs::read(cluster.secrets().unwrap().join("ca.pem")).unwrap();
    Connector::for_user(Credentials::token(token, ca).unwrap())
}

pub async fn connector_of(cluster: &Cluster, user: &str) -> Connector {
    connector_with(cluster, &cluster.token(user).await)
}

/// One user's way into the namespace of a cluster with one metaserver.
pub struct Namespace {
    pub service: Service<NamespaceServiceRequest, NamespaceServiceResponse>,
    map_cache: MapCache,
}

impl Namespace {
    pub async fn new(cluster: &Cluster, connector: &Connector) -> Self {
        let node = cluster.metaserver(0);
        let map_cache = MapCache::connect(vec![address_of(&node)], connector.clone()).await;
        Self {
            service: Service::new(connector, &node, Channel::Namespace),
            map_cache: map_cache.unwrap(),
        }
    }

    pub fn owner(&self, vnode: VNode) -> BucketId {
        self.map_cache.owner(vnode).unwrap_or(BucketId(1))
    }

    /// The question, put where the path would be if nothing had been renamed.
    pub fn inspection(&self, path: &FsPath, mut query: Query) -> (BucketId, ReadRequest) {
        let mut vnode = place(path);
        if let Query::Scan { layout, .. } = &mut query {
            *layout = path.names().fold(Layout::ROOT, Layout::natural_child);
            vnode = layout.place("a");
        }
        let path = path.clone();
        (
            self.owner(vnode),
            ReadRequest {
                vnode,
                path,
                query,
                origin: None,
            },
        )
    }

    pub fn inspect(&self, path: &FsPath, query: Query) -> NamespaceServiceRequest {
        let (bucket, inspection) = self.inspection(path, query);
        NamespaceServiceRequest::Inspect { bucket, inspection }
    }

    pub fn change(&self, change: Change) -> NamespaceServiceRequest {
        let vnode = match &change {
            Change::At(path, _) => place(path),
            Change::Upload(_, upload, _) => upload.vnode(),
            Change::Write(handle, _) => handle.place.key.vnode,
        };
        let call = CallId {
            relayed: false,
            slot: rand::random(),
            sequence: 1,
        };
        let request = ChangeRequest {
            holder: None,
            origin: None,
            vnode,
            call,
            attempt: Attempt::Only,
            change,
        };
        let bucket = self.owner(vnode);
        NamespaceServiceRequest::Change { bucket, request }
    }

    /// Creates a file and leaves it open, with a first block to write.
    pub async fn create(&self, path: &str) -> (WriteHandle, BlockId, Capability) {
        let create = PathChange::Create {
            mode: 0o666,
            unmasked: None,
            block_size: None,
            overwrite: false,
            content: Content::Coming {
                preference: Default::default(),
            },
        };
        let request = self.change(Change::At(path.parse().unwrap(), create));
        match self.service.call(request).await.unwrap() {
            NamespaceServiceResponse::Change(Ok(ChangeReply::Answered {
                answer:
                    Answer::Opened {
                        handle,
                        block: Some(block),
                        ..
                    },
                capability,
                ..
            })) => (handle, block, capability),
            other => panic!("cannot create {path}: {other:?}"),
        }
    }

    /// The first block of a file that this user may read.
    pub async fn first_block(&self, path: &str) -> ReadableBlock {
        let request = self.inspect(&path.parse().unwrap(), Query::Open);
        match self.service.call(request).await.unwrap() {
            NamespaceServiceResponse::Inspect(Ok(ReadReply::Opened { mut blocks, .. })) => {
                blocks.remove(0)
            }
            other => panic!("cannot open {path}: {other:?}"),
        }
    }
}

fn place(path: &FsPath) -> VNode {
    let parent = path.parent().unwrap_or_else(FsPath::root);
    parent
        .names()
        .fold(Layout::ROOT, Layout::natural_child)
        .place(path.name())
}

/// A connection of the data protocol, with one call at a time.
pub struct Blocks(Stream);

impl Blocks {
    pub async fn connect(connector: &Connector, datanode: &Node) -> Result<Self> {
        let address = address_of(datanode);
        connector
            .connect(&address, None, Channel::Data)
            .await
            .map(Self)
    }

    pub async fn call(&mut self, request: &Request, payload: &[u8]) -> Reply {
        let mut writer = FrameWriter::new(&mut self.0);
        writer.send(0, request, payload).await.unwrap();
        writer.flush().await.unwrap();
        let mut reader = FrameReader::new(&mut self.0);
        let head = reader.head::<Reply>().await.unwrap();
        reader.payload(head.payload_length).await.unwrap();
        head.message
    }
}
