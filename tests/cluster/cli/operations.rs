//! What an operator sees: help, logs, status, health, metrics and the benchmark.

use serde_json::Value;

use super::{dev, ok, store};
use crate::harness::{Cluster, Role, random_bytes, reckon, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn every_command_has_help_with_an_example_and_is_in_the_manual() {
    let manual = include_str!("../../../docs/using/cli.md");
    let help = reckon(["--help"]).await.ok();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.take_while(|line| !line.is_empty());
    let names = names.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(names.contains(&"put"), "{help}");
    let completions = reckon(["completions", "bash"]).await.ok();
    for name in names {
        let help = reckon([name, "--help"]).await.ok();
        assert!(help.contains("Example"), "{help}");
        assert!(
            manual.contains(&format!("reckon {name}")),
            "{name} is not in the manual"
        );
        assert!(completions.contains(name), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dev_says_what_to_try_and_keeps_its_data() {
    let cluster = &dev().await;
    let server = cluster.metaserver(0);
    wait_until("dev greets", async || {
        server.log().contains("put - /hello.txt")
    })
    .await;
    assert!(server.log().contains(&server.http_address()));
    store(cluster, "/kept", "bytes").await;
    assert!(server.terminate().await.success());
    cluster.start_all().await;
    assert_eq!(ok(cluster, "cat /kept").await, "bytes");
    store(cluster, "/new", "more").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn status_locate_health_and_logs_tell_of_each_server() {
    let builder = Cluster::builder().gateway().setting("--block-size", "64k");
    let builder = builder.flag(Role::Datanode, "--log-format", "json");
    let builder = builder.flag(Role::Metaserver, "--log", "trace");
    let cluster = &builder.start().await;
    store(cluster, "/f", random_bytes(1, 100_000)).await;

    let location = cluster.locate("/f").await;
    let role_at = |address: &Value| cluster.node_at(address.as_str().unwrap()).role();
    let roles_at = |list: &Value| Vec::from_iter(list.as_array().unwrap().iter().map(role_at));
    assert!(location["vnode"].as_u64().unwrap() < 4096);
    assert_eq!(role_at(&location["metaserver"]), Role::Metaserver);
    assert_eq!(roles_at(&location["standbys"]), [Role::Metaserver; 2]);
    assert_eq!(location["blocks"][1]["length"], 100_000 - 65_536);
    assert_eq!(
        roles_at(&location["blocks"][1]["datanodes"]),
        [Role::Datanode; 3]
    );
    assert!(
        ok(cluster, "locate /f")
            .await
            .contains(location["blocks"][0]["id"].as_str().unwrap())
    );

    let total = |status: &Value, kind: &str, key: &str| -> u64 {
        let servers = status[kind].as_array().unwrap().iter();
        servers.map(|server| server[key].as_u64().unwrap()).sum()
    };
    wait_until("status counts the file", async || {
        let status = cluster.status().await;
        total(&status, "metaservers", "vnodes") == 4096
            && total(&status, "metaservers", "records") > 0
            && total(&status, "datanodes", "blocks") == 6
            && total(&status, "datanodes", "used_bytes") >= 300_000
            && status["lazy_updates"]["handoff"] == 0
    })
    .await;

    for node in cluster.nodes() {
        let health = || reckon(["health", "--metrics", &node.metrics_address()]);
        wait_until("a server is healthy", async || {
            health().await.code == Some(0) && node.metrics().await.contains("reckon_healthy 1")
        })
        .await;
    }

    let url = format!(
        "http://{}/webhdfs/v1/f?op=GETFILESTATUS",
        cluster.gateway().address()
    );
    let agent = ureq::Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false);
    let reply = ureq::Agent::from(agent.build()).get(url).call().unwrap();
    let request = format!(
        "request={}",
        reply.headers()["x-request-id"].to_str().unwrap()
    );
    let traced = cluster
        .metaservers()
        .iter()
        .any(|server| server.log().contains(&request));
    assert!(
        traced || cluster.secrets().is_some(),
        "no metaserver logged {request}"
    );

    let datanode = cluster.datanode(0);
    assert!(datanode.terminate().await.success());
    let is_down = |line: &str| line.starts_with(&datanode.address()) && line.contains("DOWN");
    wait_until("status fails and shows it down", async || {
        let status = cluster.run(["status"]).await;
        status.code == Some(1) && status.text().lines().any(is_down)
    })
    .await;
    let log = datanode.log();
    assert!(!log.is_empty());
    for line in log.lines() {
        assert!(serde_json::from_str::<Value>(line).unwrap()["level"].is_string());
    }

    cluster
        .metaservers()
        .iter()
        .for_each(|server| server.kill());
    let cut_off = || reckon(["health", "--metrics", &cluster.gateway().metrics_address()]);
    wait_until("the gateway is unhealthy", async || {
        cut_off().await.code == Some(1)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn bench_runs_every_op_and_cleans_up() {
    let cluster = &dev().await;
    let line = "bench --tasks 3 --count 12 --warmup 2 --files 5 --stream-mib 2 --clients 2";
    let mut ops = Vec::new();
    for line in ok(cluster, line).await.lines() {
        let report: Value = serde_json::from_str(line).unwrap();
        let (op, figure) = (report["op"].as_str().unwrap(), |key| {
            report[key].as_f64().unwrap()
        });
        let is_stream = op.starts_with("stream");
        assert_eq!(report["count"], if is_stream { 3 } else { 12 }, "{line}");
        assert!(
            figure("ops_per_s") > 0.0 && figure("p50_ms") <= figure("p99_ms"),
            "{line}"
        );
        assert_eq!(
            figure("mb_per_s") > 0.0,
            is_stream || op.ends_with("4k"),
            "{line}"
        );
        ops.push(op.to_owned());
    }
    let expected = "create stat open list mkdir rename-file rename-dir delete write-4k read-4k \
        stream-write stream-read";
    assert_eq!(ops.join(" "), expected);
    assert_eq!(ok(cluster, "ls /").await, "");
}
