use reckonfs_base::{Error, ErrorKind};
use tempfile::TempDir;
use tokio::{io::AsyncReadExt, net::TcpStream};

use super::*;
use crate::security::Secrets;

fn new_secrets() -> (TempDir, Security) {
    let folder = tempfile::tempdir().unwrap();
    Secrets::init(folder.path(), &[]).unwrap();
    let security = Security::load(folder.path()).unwrap();
    (folder, security)
}

fn holder(folder: &TempDir, name: &str) -> Connector {
    let secrets = Secrets::load(folder.path()).unwrap();
    let token = secrets.issue_token(identity(name), 10 * PATIENCE).unwrap();
    Connector::for_user(Credentials::token(token.reveal(), secrets.authorities()).unwrap())
}

async fn refusal(connector: &Connector, server: &Server, channel: Channel) -> Option<Error> {
    connector
        .connect(&server.address, None, channel)
        .await
        .err()
}

async fn gets_in(connector: &Connector, server: &Server) -> bool {
    refusal(connector, server, Channel::Namespace)
        .await
        .is_none()
}

#[tokio::test]
async fn a_caller_that_expects_another_cluster_or_node_is_refused() {
    let server = Server::start(Security::insecure()).await;
    assert!(gets_in(&named("ann").expecting(CLUSTER), &server).await);
    let stranger = named("ann").expecting(ClusterId(3));
    let error = refusal(&stranger, &server, Channel::Namespace)
        .await
        .unwrap();
    assert_eq!(error.kind(), ErrorKind::Incompatible);
    let ann = named("ann");
    let moved = ann
        .connect(&server.address, Some(NodeId(3)), Channel::Namespace)
        .await;
    assert_eq!(moved.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn tls_carries_calls_and_names_the_caller() {
    let (folder, security) = new_secrets();
    let server = Server::start(security.clone()).await;
    let (user, peer) = (
        pool(holder(&folder, "ann")),
        pool(Connector::for_server(&security)),
    );
    assert_eq!(
        caller(&user, &server.address).await.unwrap().unwrap(),
        "ann"
    );
    assert_eq!(caller(&peer, &server.address).await.unwrap(), None);
    let bytes = Bytes::from(vec![7; 2 * limits::MAX_USER_REQUEST_BYTES]);
    assert!(echo(&peer, &server.address, bytes.clone()).await.unwrap() == bytes);
}

#[tokio::test]
async fn a_mismatch_of_secrets_names_its_remedy() {
    let (folder, security) = new_secrets();
    let (other_folder, other) = new_secrets();
    let secure = Server::start(security).await;
    let insecure = Server::start(Security::insecure()).await;
    let cases = [
        (named("ann"), &secure, "--token-file"),
        (
            Connector::for_server(&Security::insecure()),
            &secure,
            "--secrets",
        ),
        (Connector::for_server(&other), &secure, "ca.pem"),
        (holder(&other_folder, "ann"), &secure, "ca.pem"),
        (holder(&folder, "ann"), &insecure, "without a token"),
    ];
    for (connector, server, remedy) in cases {
        let error = refusal(&connector, server, Channel::Namespace)
            .await
            .unwrap();
        assert_ne!(error.kind(), ErrorKind::Unavailable, "{error}");
        assert!(error.to_string().contains(remedy), "{error}");
    }
    assert_eq!(secure.connections() + insecure.connections(), 0);
}

#[tokio::test]
async fn a_user_who_claims_to_be_a_server_is_refused() {
    let (folder, security) = new_secrets();
    let server = Server::start(security).await;
    let tls = holder(&folder, "ann").credentials().unwrap().tls().unwrap();
    let socket = TcpStream::connect(server.address.to_string())
        .await
        .unwrap();
    let connecting = tokio_rustls::TlsConnector::from(tls.config).connect(tls.name, socket);
    let mut stream = connecting.await.unwrap();
    let hello = handshake::Hello {
        channel: Channel::Raft,
        claim: crate::security::Claim::Server,
        cluster: None,
        node: None,
    };
    handshake::send(&mut stream, &hello).await.unwrap();
    let (answer, _): (reckonfs_base::Result<()>, _) =
        handshake::receive(&mut stream).await.unwrap();
    assert_eq!(answer.unwrap_err().kind(), ErrorKind::Unauthenticated);
}

#[tokio::test]
async fn revoking_a_token_closes_its_open_connections() {
    let (folder, security) = new_secrets();
    let server = Server::start(security).await;
    let (ann, bob) = (holder(&folder, "ann"), holder(&folder, "bob"));
    let call = tokio::spawn(wait(pool(ann.clone()), server.address.clone(), PATIENCE));
    eventually(async || server.waiting() == 1).await;
    let revoke = |secrets: &mut Secrets| {
        secrets.revoke_user("ann");
        Ok(())
    };
    Secrets::update(folder.path(), revoke).unwrap();
    assert!(matches!(call.await.unwrap(), Err(CallError::Lost(_))));
    let error = refusal(&ann, &server, Channel::Namespace).await.unwrap();
    assert!(error.to_string().contains("revoked"), "{error}");
    assert!(gets_in(&bob, &server).await);
    assert!(gets_in(&holder(&folder, "ann"), &server).await);
}

/// Each stage has a server of its own, since real servers get a changed file at different times.
#[tokio::test]
async fn neighbouring_stages_of_a_rotation_work_together() {
    type Step = fn(&mut Secrets) -> reckonfs_base::Result<()>;
    let steps: [Step; 4] = [
        |_| Ok(()),
        |secrets| secrets.stage(&[]).map(drop),
        |secrets| secrets.activate().map(drop),
        |secrets| {
            secrets.retire();
            Ok(())
        },
    ];
    let (folder, _) = new_secrets();
    let mut stages = Vec::new();
    for step in steps {
        Secrets::update(folder.path(), step).unwrap();
        let copy = tempfile::tempdir().unwrap();
        let keys = |folder: &TempDir| folder.path().join(Secrets::KEYS_FILE);
        std::fs::copy(keys(&folder), keys(&copy)).unwrap();
        let security = Security::load(copy.path()).unwrap();
        let callers = [Connector::for_server(&security), holder(&copy, "ann")];
        stages.push((Server::start(security).await, callers, copy));
    }
    for (serving, (server, ..)) in stages.iter().enumerate() {
        for (calling, (_, callers, _)) in stages.iter().enumerate() {
            let has_callers_keys = if calling < 2 {
                serving < 3
            } else {
                serving > 0
            };
            for caller in callers {
                let admitted = gets_in(caller, server).await;
                assert_eq!(
                    admitted, has_callers_keys,
                    "stage {calling} calls {serving}"
                );
            }
        }
    }
}

#[tokio::test]
async fn silent_sockets_are_pushed_out_by_new_callers() {
    let server = Server::start(Security::insecure()).await;
    let mut silent = Vec::new();
    for _ in 0..limits::MAX_HANDSHAKES {
        silent.push(
            TcpStream::connect(server.address.to_string())
                .await
                .unwrap(),
        );
    }
    assert!(gets_in(&named("ann"), &server).await);
    assert_eq!(silent[0].read(&mut [0]).await.unwrap(), 0);
}
