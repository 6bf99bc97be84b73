//! Every call and route, tried by everyone who must be refused.
//!
//! Channels, methods and routes are listed from the product's own types, so a new one fails here
//! until its row is written.

use std::{fmt::Debug, time::Duration};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use reckonfs_common::{
    ErrorKind,
    identity::Identity,
    net::{
        Channel, Connector,
        security::{Capability, Credentials, Secrets},
    },
    path::FsPath,
    protocol::{audit::*, cluster::*, datanode_control::*, ledger::*, namespace::*},
};
use reckonfs_kit::fuzz::{Values, variants};
use tarpc::RequestName;

use super::{
    one_of_each,
    raw::{Blocks, Message, Namespace, Service, address_of, connector_of, connector_with},
};
use crate::harness::*;

/// Who may make a call, besides the servers.
#[derive(Clone, Copy, PartialEq)]
enum Who {
    AnyUser,
    /// Whoever the file's permissions allow. [`another_users_files`] tries these.
    ByPermission,
    Superuser,
    NoUser,
}

const METHODS: &[(&str, Who)] = &[
    ("AuditService.fence", Who::NoUser),
    ("AuditService.vouch", Who::NoUser),
    ("AuditService.survey", Who::Superuser),
    ("AuditService.list", Who::Superuser),
    ("AuditService.raise_level", Who::NoUser),
    ("AuditService.probe", Who::NoUser),
    ("ClusterService.view", Who::AnyUser),
    ("ClusterService.status", Who::AnyUser),
    ("ClusterService.order", Who::Superuser),
    ("ClusterService.rebalance", Who::Superuser),
    ("ClusterService.checkpoint", Who::Superuser),
    ("ClusterService.pause", Who::Superuser),
    ("ClusterService.resume", Who::Superuser),
    ("ClusterService.export", Who::Superuser),
    ("ClusterService.digests", Who::Superuser),
    ("ClusterService.finish_upgrade", Who::Superuser),
    ("ClusterService.accept_rollback", Who::Superuser),
    ("ClusterService.reclaim", Who::Superuser),
    ("ClusterService.read_backup", Who::Superuser),
    ("ClusterService.grant_read", Who::Superuser),
    ("ClusterService.recover", Who::Superuser),
    ("ClusterService.read_audit_log", Who::Superuser),
    ("ClusterService.note_refusal", Who::NoUser),
    ("ClusterService.secrets", Who::NoUser),
    ("ClusterService.adopt_secrets", Who::NoUser),
    ("LedgerService.changes", Who::AnyUser),
    ("LedgerService.excerpts", Who::NoUser),
    ("LedgerService.page", Who::NoUser),
    ("LedgerService.version", Who::NoUser),
    ("MembershipService.heartbeat", Who::NoUser),
    ("MembershipService.offer_map", Who::NoUser),
    ("MembershipService.order", Who::Superuser),
    ("MembershipService.departures", Who::Superuser),
    ("NamespaceService.primary", Who::AnyUser),
    ("NamespaceService.inspect", Who::ByPermission),
    ("NamespaceService.inspect_many", Who::ByPermission),
    ("NamespaceService.change", Who::ByPermission),
    ("NamespaceService.renew_writer", Who::ByPermission),
    ("NamespaceService.renew_reader", Who::AnyUser),
];

/// WebHDFS operations whose answer tells nothing about the path.
const PATHLESS_OPERATIONS: &[&str] = &[
    "GETHOMEDIRECTORY",
    "GETTRASHROOT",
    "GETTRASHROOTS",
    "GETSERVERDEFAULTS",
    "GETSTATUS",
    "GETDELEGATIONTOKEN",
    "RENEWDELEGATIONTOKEN",
    "CANCELDELEGATIONTOKEN",
];

const PUBLIC_ROUTES: &[&str] = &[
    "/sign-in",
    "/console.css",
    "/health",
    "/ready",
    "/explorer.html",
];

/// Behind a closed directory, and in an open one.
const HIDDEN: &str = "/vault/inner";
const UNREADABLE: &str = "/secret";
const CONTENT: &str = "the combination is 1234";

struct Trial {
    cluster: Cluster,
    /// Each has the superuser's name, and is unfit in the way that its label says.
    bad_tokens: Vec<(&'static str, Option<String>)>,
    superuser: Connector,
    /// A genuine user who owns nothing of interest.
    mallory: Connector,
}

#[tokio::test(flavor = "multi_thread")]
async fn every_call_and_route_refuses_the_wrong_people() {
    let trial = Trial::start().await;
    let before = trial.snapshot().await;
    for position in 0..variants::<Channel>().len() {
        trial.channel(trial.values().variant(position)).await;
    }
    another_users_files(&trial).await;
    trial.routes().await;
    assert_eq!(trial.snapshot().await, before);

    let keys = std::fs::read_to_string(trial.cluster.secrets().unwrap().join(Secrets::KEYS_FILE));
    let key_line = keys.unwrap().lines().nth(1).unwrap().to_owned();
    for log in trial.cluster.nodes().iter().map(Node::log) {
        assert!(!log.contains(&key_line));
        let mut tokens = trial
            .bad_tokens
            .iter()
            .filter_map(|(_, token)| token.as_ref());
        assert!(!tokens.any(|token| log.contains(token)));
    }
}

fn bad_tokens(cluster: &Cluster) -> Vec<(&'static str, Option<String>)> {
    let hour = Duration::from_secs(3600);
    let issue = |secrets: &Secrets, name: &str, lifetime| {
        let identity = Identity {
            name: name.into(),
            groups: Vec::new(),
        };
        secrets.issue_token(identity, lifetime).unwrap()
    };
    let foreign = Secrets::init(&cluster.scratch("other-secrets"), &[]).unwrap();
    let make = |secrets: &mut Secrets| {
        let revoked = issue(secrets, "admin", hour);
        secrets.revoke_token(revoked.id());
        let genuine = issue(secrets, "odmin", hour).reveal();
        let mut forged = BASE64_URL_SAFE_NO_PAD
            .decode(&genuine["rk1_".len()..])
            .unwrap();
        let name = forged
            .windows(5)
            .position(|bytes| bytes == b"odmin")
            .unwrap();
        forged[name] = b'a';
        Ok(vec![
            ("missing", None),
            (
                "forged",
                Some(format!("rk1_{}", BASE64_URL_SAFE_NO_PAD.encode(forged))),
            ),
            (
                "expired",
                Some(issue(secrets, "admin", Duration::ZERO).reveal()),
            ),
            ("revoked", Some(revoked.reveal())),
            ("foreign", Some(issue(&foreign, "admin", hour).reveal())),
        ])
    };
    Secrets::update(&cluster.secrets().unwrap(), make).unwrap()
}

fn is_denied(outcome: &impl Debug) -> bool {
    format!("{outcome:?}").contains("kind: PermissionDenied")
}

impl Trial {
    async fn start() -> Self {
        let cluster = one_of_each()
            .setting("--proxy-users", "hive=ann")
            .env("RECKON_LOG", "debug")
            .prepare()
            .await;
        let bad_tokens = bad_tokens(&cluster);
        cluster.start_all().await;
        let client = cluster.client().await;
        client.mkdir("/vault").await.unwrap();
        for (path, mode) in [(HIDDEN, 0o666), (UNREADABLE, 0o600), ("/public", 0o644)] {
            client.write(path, CONTENT).await.unwrap();
            client.set_mode(path, mode).await.unwrap();
        }
        client.set_mode("/vault", 0o700).await.unwrap();
        client.set_mode("/", 0o755).await.unwrap();
        Self {
            bad_tokens,
            superuser: connector_of(&cluster, "admin").await,
            mallory: connector_of(&cluster, "mallory").await,
            cluster,
        }
    }

    async fn snapshot(&self) -> String {
        let client = self.cluster.client().await;
        let mut seen = self.cluster.run(["ls", "/vault"]).await.ok();
        for path in [HIDDEN, UNREADABLE, "/public"] {
            let status = client.stat(path).await.unwrap();
            let (bytes, xattrs) = (client.read(path).await, client.xattrs(path).await);
            seen += &format!("{status:?} {:?} {:?}\n", bytes.unwrap(), xattrs.unwrap());
        }
        seen
    }

    fn values(&self) -> Values {
        Values::new(9, &self.cluster.datanode(0).address())
    }

    fn intruders(&self) -> impl Iterator<Item = (&str, Connector)> {
        let unproven = Credentials::user(self.superuser.credentials().unwrap().identity().clone());
        self.bad_tokens
            .iter()
            .map(move |(fault, token)| match token {
                Some(token) => (*fault, connector_with(&self.cluster, token)),
                None => (*fault, Connector::for_user(unproven.clone())),
            })
    }

    async fn channel(&self, channel: Channel) {
        let (metaserver, datanode) = (&self.cluster.metaserver(0), &self.cluster.datanode(0));
        let refusal = async |connector: &Connector, node| {
            let address = address_of(node);
            let outcome = connector.connect(&address, None, channel).await;
            outcome.err().map(|error| error.kind())
        };
        for node in [metaserver, datanode] {
            for (fault, intruder) in self.intruders() {
                let refusal = refusal(&intruder, node).await;
                assert_eq!(
                    refusal,
                    Some(ErrorKind::Unauthenticated),
                    "{fault} token on {channel:?}"
                );
            }
        }
        match channel {
            Channel::Namespace => {
                self.service::<NamespaceServiceRequest, NamespaceServiceResponse>(
                    metaserver, channel,
                )
                .await;
            }
            Channel::Cluster => {
                self.service::<ClusterServiceRequest, ClusterServiceResponse>(metaserver, channel)
                    .await;
            }
            Channel::Ledger => {
                self.service::<LedgerServiceRequest, LedgerServiceResponse>(metaserver, channel)
                    .await;
            }
            Channel::Placement => {
                self.service::<MembershipServiceRequest, MembershipServiceResponse>(
                    metaserver, channel,
                )
                .await;
                self.service::<AuditServiceRequest, AuditServiceResponse>(datanode, channel)
                    .await;
            }
            Channel::Data => self.blocks(datanode).await,
            // No call can be sent on these, since not even the superuser gets past the handshake.
            Channel::Raft | Channel::Peer | Channel::Control => {
                for node in [metaserver, datanode] {
                    let refusal = refusal(&self.superuser, node).await;
                    assert_eq!(refusal, Some(ErrorKind::PermissionDenied), "{channel:?}");
                }
            }
        }
    }

    async fn service<Q: Message + RequestName, A: Message>(&self, node: &Node, channel: Channel) {
        for position in 0..variants::<Q>().len() {
            let request = || self.values().variant::<Q>(position);
            let call = async |connector: &Connector| {
                Service::<Q, A>::new(connector, node, channel)
                    .call(request())
                    .await
            };
            let method = request().name().to_owned();
            let row = METHODS.iter().find(|(name, _)| *name == method);
            let (_, who) = *row.unwrap_or_else(|| panic!("{method} has no row in METHODS"));
            for (fault, intruder) in self.intruders() {
                let refusal = call(&intruder).await.expect_err(&method);
                assert_eq!(
                    refusal.kind(),
                    ErrorKind::Unauthenticated,
                    "{fault} token on {method}"
                );
            }
            let reply = call(&self.mallory).await.unwrap();
            if who != Who::ByPermission {
                assert_eq!(
                    is_denied(&reply),
                    who != Who::AnyUser,
                    "{method}: {reply:?}"
                );
            }
            if who == Who::NoUser {
                let reply = call(&self.superuser).await.unwrap();
                assert!(is_denied(&reply), "{method}: {reply:?}");
            }
        }
    }

    async fn blocks(&self, datanode: &Node) {
        use reckonfs_common::blockio::messages::{Action, Reply, Request, Span};

        let as_superuser = Namespace::new(&self.cluster, &self.superuser).await;
        let as_mallory = Namespace::new(&self.cluster, &self.mallory).await;
        let secret = as_superuser.first_block(UNREADABLE).await;
        let public = as_mallory.first_block("/public").await;
        let mut blocks = Blocks::connect(&self.mallory, datanode).await.unwrap();
        let mut call = async |block, capability: &Capability, action| {
            let capability = capability.clone();
            blocks
                .call(
                    &Request::Block {
                        block,
                        capability,
                        action,
                    },
                    &[],
                )
                .await
        };
        let read = Action::Read(Span {
            offset: 0,
            length: 4,
        });
        let reply = call(public.id, &public.capability, read).await;
        assert!(matches!(reply, Reply::Chunks { .. }), "{reply:?}");

        assert_eq!(variants::<Request>(), ["Ping", "Block"]);
        for position in 0..variants::<Action>().len() {
            let action: Action = self.values().variant(position);
            let mut attempts = vec![
                (secret.id, Capability::default()),
                (secret.id, public.capability.clone()),
            ];
            match action {
                Action::Read(_) | Action::Checksum(_) | Action::Doubt(_) | Action::JoinSums(..) => {
                }
                Action::Write { .. } | Action::Seal { .. } => {
                    attempts.push((public.id, public.capability.clone()));
                }
            }
            for (block, capability) in attempts {
                let reply = call(block, &capability, action.clone()).await;
                assert!(is_denied(&reply), "{action:?}: {reply:?}");
            }
        }
    }

    async fn routes(&self) {
        let mallory = self.cluster.token("mallory").await;
        let hive = self.cluster.token("hive").await;
        let mut wrong = Vec::new();
        for route in reckonfs_gateway::routes() {
            if route.public {
                assert!(PUBLIC_ROUTES.contains(&route.target.as_str()), "{route:?}");
                continue;
            }
            let target = route.target.replace("/probe", HIDDEN);
            for (fault, token) in &self.bad_tokens {
                for as_header in [true, false] {
                    let token = token.as_deref().map(|token| (token, as_header));
                    let (status, _) = self.fetch(route.method.as_str(), &target, token).await;
                    assert_eq!(status, 401, "{fault} token on {target}");
                }
            }
            let joint = if target.contains('?') { '&' } else { '?' };
            for (proxy, user) in [
                (&mallory, "admin"),
                (&mallory, "ann"),
                (&hive, "admin"),
                (&hive, "bob"),
            ] {
                let target = format!("{target}{joint}doas={user}");
                let (status, body) = self
                    .fetch(route.method.as_str(), &target, Some((proxy, true)))
                    .await;
                assert!(
                    status == 403 && body.contains("impersonate"),
                    "{target}: {status} {body:.200}"
                );
            }
            let (status, body) = self
                .fetch(route.method.as_str(), &target, Some((&mallory, true)))
                .await;
            let is_pathless = |name: &&str| target.ends_with(&format!("op={name}"));
            let is_about_the_file =
                target.contains(HIDDEN) && !PATHLESS_OPERATIONS.iter().any(is_pathless);
            // The first step of a transfer may only point to the second, which has its own route.
            let refused = matches!(status, 403 | 307) || body.contains("UnsupportedOperation");
            if is_about_the_file && !refused || body.contains(CONTENT) {
                wrong.push(format!("{target}: {status} {body:.200}"));
            }
        }
        assert!(wrong.is_empty(), "another user was not refused: {wrong:#?}");
    }

    /// Adds every parameter that some operation needs, so that none is refused for lack of one.
    async fn fetch(
        &self,
        method: &str,
        target: &str,
        token: Option<(&str, bool)>,
    ) -> (u16, String) {
        let parameters = "user.name=admin&destination=/stolen&sources=/public&newlength=0&owner=mallory\
            &permission=777&modificationtime=1&fsaction=r--&xattr.name=user.a&xattr.value=b&flag=CREATE\
            &overwrite=true&recursive=true&aclspec=user:mallory:rwx&namespacequota=1";
        let joint = if target.contains('?') { '&' } else { '?' };
        let gateway = self.cluster.gateway().http_address();
        let mut url = format!("http://{gateway}{target}{joint}{parameters}");
        let mut request = ureq::http::Request::builder().method(method);
        match token {
            Some((token, true)) => {
                request = request.header("Authorization", format!("Bearer {token}"))
            }
            Some((token, false)) => url += &format!("&delegation={token}"),
            None => {}
        }
        let request = request.uri(url).body(()).unwrap();
        let send = move || {
            let config = ureq::Agent::config_builder().proxy(None).max_redirects(0);
            let agent = config.http_status_as_error(false).build().new_agent();
            let mut response = agent.run(request).unwrap();
            (
                response.status().as_u16(),
                response.body_mut().read_to_string().unwrap(),
            )
        };
        tokio::task::spawn_blocking(send).await.unwrap()
    }
}

/// Every kind of question and change. Arguments are random, so some are refused as senseless instead.
async fn another_users_files(trial: &Trial) {
    let mallory = Namespace::new(&trial.cluster, &trial.mallory).await;
    let [hidden, unreadable] = [HIDDEN, UNREADABLE].map(|path| FsPath::parse(path).unwrap());
    let mut values = trial.values();
    let call = async |request| mallory.service.call(request).await.unwrap();

    for position in 0..variants::<Query>().len() {
        let query: Query = values.variant(position);
        // It is about no path, and shows only the caller's own uploads.
        if matches!(query, Query::Staging(..)) {
            continue;
        }
        let reply = call(mallory.inspect(&hidden, query.clone())).await;
        assert!(is_denied(&reply), "{query:?}: {reply:?}");
        let batch = vec![mallory.inspection(&hidden, query.clone())];
        let reply = call(NamespaceServiceRequest::InspectMany { batch }).await;
        assert!(
            format!("{reply:?}").contains("Failed"),
            "{query:?}: {reply:?}"
        );
    }
    for query in [Query::Open, Query::Xattrs, Query::Access(4)] {
        assert!(is_denied(&call(mallory.inspect(&unreadable, query)).await));
    }
    for (position, name) in variants::<PathChange>().iter().enumerate() {
        let mut denied = false;
        for _ in 0..24 {
            let change: PathChange = values.variant(position);
            let reply = call(mallory.change(Change::At(hidden.clone(), change.clone()))).await;
            assert!(
                format!("{reply:?}").contains("Failed"),
                "{change:?}: {reply:?}"
            );
            denied |= is_denied(&reply);
            // What these may not do shows in the snapshot.
            call(mallory.change(Change::At(unreadable.clone(), change))).await;
        }
        assert!(denied, "{name} never got as far as the permissions");
    }

    let superuser = Namespace::new(&trial.cluster, &trial.superuser).await;
    let (handle, ..) = superuser.create("/open").await;
    for position in 0..variants::<WriteStep>().len() {
        let step: WriteStep = values.variant(position);
        let reply = call(mallory.change(Change::Write(handle.clone(), step.clone()))).await;
        assert!(
            format!("{reply:?}").contains("Failed"),
            "{step:?}: {reply:?}"
        );
    }
    let renew = || NamespaceServiceRequest::RenewWriter {
        bucket: mallory.owner(handle.place.key.vnode),
        handle: handle.clone(),
    };
    let reply = call(renew()).await;
    assert!(matches!(
        reply,
        NamespaceServiceResponse::RenewWriter(Ok(Renewal::Lost))
    ));
    let reply = superuser.service.call(renew()).await.unwrap();
    assert!(matches!(
        reply,
        NamespaceServiceResponse::RenewWriter(Ok(Renewal::Held(..)))
    ));
}
