//! Who gets in, from where, and how many at once.

use std::time::UNIX_EPOCH;

use reckonfs_common::net::security::Token;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::http::{Http, Reply, op};
use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_token_gives_its_own_users_rights_and_no_others() {
    let cluster = Cluster::builder().dev().secure().start().await;
    let (http, admin) = (Http::to(&cluster), cluster.client().await);
    admin.write("/secret", "hidden").await.unwrap();
    admin.set_mode("/secret", 0o600).await.unwrap();
    let (token, admins) = (cluster.token("alice").await, cluster.token("admin").await);
    let alice = http.with("Authorization", &format!("Bearer {token}"));
    let open = op("GET", "/secret?op=OPEN&data=true");

    assert_eq!(
        http.ask(&format!("{open}&delegation={admins}")).await.body,
        b"hidden"
    );
    http.ask(&open).await.refusal(401, "SecurityException");
    alice
        .ask(&open)
        .await
        .refusal(403, "AccessControlException");
    alice
        .ask(&format!("{open}&doas=admin"))
        .await
        .refusal(403, "SecurityException");
    assert_eq!(
        alice
            .ask("GET /files/secret?download=true&user.name=admin")
            .await
            .status,
        403
    );
    let redirect = alice.ask(&op("PUT", "/new?op=CREATE")).await;
    assert!(!redirect.header("location").unwrap().contains(&token));

    let wrapped = alice
        .ask(&op("GET", "/?op=GETDELEGATIONTOKEN"))
        .await
        .json();
    let wrapped = wrapped["Token"]["urlString"].as_str().unwrap();
    let home = http
        .ask(&op(
            "GET",
            &format!("/?op=GETHOMEDIRECTORY&delegation={wrapped}"),
        ))
        .await;
    assert_eq!(home.json()["Path"], "/user/alice");
    // Hadoop sends nothing but the token itself with these two.
    let renew = |token: &str| op("PUT", &format!("/?op=RENEWDELEGATIONTOKEN&token={token}"));
    let expires = token.parse::<Token>().unwrap().expires();
    let expires = expires.duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    assert_eq!(http.ask(&renew(wrapped)).await.json()["long"], expires);
    let refused = alice.ask(&renew(&token[..token.len() - 4])).await;
    refused.refusal(401, "SecurityException");
    let cancel = op(
        "PUT",
        &format!("/?op=CANCELDELEGATIONTOKEN&token={wrapped}"),
    );
    assert_eq!(http.ask(&cancel).await.status, 200);

    let forged = &token[..token.len() - 4];
    let refused = http
        .send("POST /sign-in", format!("token={forged}").as_bytes())
        .await;
    assert_eq!((refused.status, refused.header("set-cookie")), (401, None));
    assert!(!refused.text().contains(forged));
    let signed_in = http
        .send("POST /sign-in", format!("token={token}").as_bytes())
        .await;
    let (cookie, rules) = signed_in
        .header("set-cookie")
        .unwrap()
        .split_once(';')
        .unwrap();
    assert!(rules.contains("HttpOnly") && rules.contains("SameSite=Strict"));
    let browser = http.with("Cookie", cookie);
    assert_eq!(browser.ask("GET /files/").await.status, 200);
    assert_eq!(browser.ask(&op("GET", "/?op=LISTSTATUS")).await.status, 401);
    assert!(!cluster.gateway().log().contains(forged));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_route_serves_another_sites_page() {
    let builder = Cluster::builder()
        .dev()
        .flag(Role::Dev, "--allow-host", "files.example.com");
    let cluster = builder.start().await;
    let http = Http::to(&cluster);
    let strangers = [
        http.with("Origin", "http://other.example.com"),
        http.with("Sec-Fetch-Site", "cross-site"),
        http.with("Host", "rebound.example.com:9870"),
    ];
    for route in reckonfs_gateway::routes()
        .iter()
        .filter(|route| !["/health", "/ready"].contains(&&*route.target))
    {
        for stranger in &strangers {
            let reply = stranger
                .ask(&format!("{} {}", route.method, route.target))
                .await;
            reply.refusal(403, "SecurityException");
            assert_eq!(reply.header("access-control-allow-origin"), None);
        }
    }
    assert_eq!(
        http.with("Host", "files.example.com")
            .ask("GET /")
            .await
            .status,
        200
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn past_a_limit_comes_a_refusal_and_then_recovery() {
    let builder = Cluster::builder()
        .metaservers(1)
        .datanodes(1)
        .setting("--replicas", "1")
        .gateway();
    let cluster = builder
        .flag(Role::Gateway, "--max-connections", "4")
        .start()
        .await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    let stat = op("GET", "/?op=GETFILESTATUS");
    let oversized = http.with(
        "X-Filler",
        &"x".repeat(reckonfs_gateway::limits::MAX_HEAD_BYTES),
    );
    assert_eq!(oversized.ask(&stat).await.status, 431);

    let mut silent = Vec::new();
    for _ in 0..40 {
        silent.push(TcpStream::connect(&http.address).await.unwrap());
    }
    assert_eq!(http.ask(&stat).await.status, 200);

    let mut uploads = Vec::new();
    for number in 0..4 {
        uploads.push(
            http.begin(&op("PUT", &format!("/{number}?op=CREATE&data=true")), 1)
                .await,
        );
        wait_until("the upload has begun", async || {
            client.stat(format!("/{number}")).await.is_ok()
        })
        .await;
    }
    let message = http.ask(&stat).await.refusal(503, "RetriableException");
    assert!(message.contains("--max-connections"), "{message}");
    for mut upload in uploads {
        upload.write_all(b"x").await.unwrap();
        assert_eq!(Reply::read(upload).await.status, 201);
    }
    wait_until("there is room again", async || {
        http.ask(&stat).await.status == 200
    })
    .await;
}
