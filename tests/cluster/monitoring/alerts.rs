//! Each alert's trouble is staged on a real cluster, and Prometheus judges the real metrics.
//!
//! The rules wait for up to half an hour. So `promtool` is given a series in which the change
//! between two scrapes goes on for an hour.

use std::{collections::BTreeMap, fs, path::Path, process::Command};

use serde_json::json;

use crate::{
    chaos::layer::Disk,
    harness::{
        wall_clock::{clock_of, shift, start_shiftable},
        *,
    },
};

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/prometheus/alerts.yml");

/// By series, with its labels.
type Scrape = BTreeMap<String, f64>;

async fn scrape(cluster: &Cluster) -> Scrape {
    let (mut samples, rules) = (Scrape::new(), fs::read_to_string(RULES).unwrap());
    for node in cluster.nodes() {
        let target = format!(r#"job="reckonfs",instance="{}""#, node.name());
        samples.insert(
            format!("up{{{target}}}"),
            u8::from(node.is_running()).into(),
        );
        let page = match node.is_running() {
            true => node.metrics().await,
            false => String::new(),
        };
        for (series, value) in page.lines().filter_map(|line| line.rsplit_once(' ')) {
            let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
            if name.starts_with("reckon_") && rules.contains(name) {
                samples.insert(format!("{name}{{{target},{labels}"), value.parse().unwrap());
            }
        }
    }
    samples
}

struct Watch {
    cluster: Cluster,
    before: Scrape,
}

impl Watch {
    /// `None` if there is no `promtool`.
    async fn start(cluster: Cluster) -> Option<Self> {
        if Command::new("promtool").arg("--version").output().is_err() {
            eprintln!("skipped: install promtool to test the alerts");
            return None;
        }
        cluster.start_all().await;
        let client = cluster.client().await;
        client
            .write("/file", random_bytes(1, 100_000))
            .await
            .unwrap();
        let mut watch = Self {
            cluster,
            before: Scrape::new(),
        };
        wait_until("no alert fires", async || {
            watch.before = scrape(&watch.cluster).await;
            watch.is_silent(".*", &watch.before)
        })
        .await;
        Some(watch)
    }

    fn is_silent(&self, alert: &str, now: &Scrape) -> bool {
        let series = now.iter().map(|(series, &value)| {
            let counts = series.contains("_total{") || series.contains("_bucket{");
            let step = value - self.before.get(series).unwrap_or(&0.0);
            let step = if counts { step.max(0.0) } else { 0.0 };
            json!({"series": series, "values": format!("{value}+{step}x60")})
        });
        let firing = format!(r#"ALERTS{{alertname=~"{alert}",alertstate="firing"}}"#);
        let test = json!({"rule_files": [RULES], "tests": [{
            "interval": "1m",
            "input_series": Vec::from_iter(series),
            "promql_expr_test": [{"expr": firing, "eval_time": "60m", "exp_samples": []}],
        }]});
        let file = self.cluster.scratch("alert-test.yml");
        fs::write(&file, test.to_string()).unwrap();
        let run = Command::new("promtool")
            .args(["test", "rules"])
            .arg(file)
            .output();
        let run = run.unwrap();
        let said = String::from_utf8_lossy(&[run.stdout, run.stderr].concat()).into_owned();
        assert!(
            run.status.success() || said.contains("__name__=\"ALERTS\""),
            "{said}"
        );
        run.status.success()
    }

    async fn sees(&self, alert: &str) {
        let fires = async || !self.is_silent(alert, &scrape(&self.cluster).await);
        wait_until(&format!("{alert} fires"), fires).await;
    }
}

fn plan() -> ClusterBuilder {
    Cluster::builder().flag(Role::Datanode, "--audit-interval", "200ms")
}

#[test]
fn every_alert_is_staged_here() {
    let rules = fs::read_to_string(RULES).unwrap();
    let alerts = rules
        .lines()
        .filter_map(|it| it.trim().strip_prefix("- alert: "));
    let is_staged = |alert: &&str| include_str!("alerts.rs").contains(&format!("sees({alert:?})"));
    assert_eq!(
        alerts.filter(|it| !is_staged(it)).collect::<Vec<_>>(),
        [""; 0]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn metaservers_go_down() {
    let Some(watch) = Watch::start(plan().prepare().await).await else {
        return;
    };
    let servers = watch.cluster.metaservers();
    servers[0].kill();
    watch.sees("ReckonServerDown").await;
    servers[1].kill();
    watch.sees("ReckonGroupWithoutPrimary").await;
    watch.sees("ReckonFilesUnavailable").await;
    servers[2].kill();
    watch.sees("ReckonMetaserversDown").await;
    watch.sees("ReckonServerCutOff").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn all_the_holders_of_a_block_go_down() {
    let plan = plan().metaservers(1).setting("--replicas", "1");
    let Some(watch) = Watch::start(plan.prepare().await).await else {
        return;
    };
    watch.cluster.datanode(0).kill();
    watch.sees("ReckonFilesUnavailable").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_replica_of_a_block_rots() {
    let plan = plan()
        .metaservers(1)
        .datanodes(1)
        .setting("--replicas", "1");
    let Some(watch) = Watch::start(plan.prepare().await).await else {
        return;
    };
    for pack in fs::read_dir(watch.cluster.datanode(0).dir().join("packs")).unwrap() {
        flip_a_bit(&pack.unwrap().path(), 50_000);
    }
    watch.cluster.run(["fsck"]).await.fails(1);
    watch.sees("ReckonReplicasDamaged").await;
    watch.sees("ReckonBlocksLost").await;
    watch.sees("ReckonRepairStalled").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_datanode_fills_and_the_log_is_slow() {
    let plan = plan()
        .metaservers(1)
        .flag(Role::Datanode, "--capacity", "8MiB");
    let cluster = plan.prepare().await;
    let disk = Disk::under(&cluster.metaserver(0));
    let Some(watch) = Watch::start(cluster).await else {
        return;
    };
    let client = watch.cluster.client().await;
    client
        .write("/large", random_bytes(2, 7_200_000))
        .await
        .unwrap();
    watch.sees("ReckonDatanodeNearlyFull").await;
    disk.slow_down(600);
    client.mkdir("/slowly").await.unwrap();
    disk.speed_up();
    watch.sees("ReckonMetadataDiskSlow").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_metaservers_disk_rots_and_runs_low() {
    let Some(watch) = Watch::start(plan().prepare().await).await else {
        return;
    };
    let server = watch.cluster.metaserver(0);
    server.terminate().await;
    for log in fs::read_dir(server.dir().join("groups/raft")).unwrap() {
        let path = log.unwrap().path();
        if path.extension().is_some_and(|it| it == "raftlog") {
            flip_a_bit(&path, 200);
        }
    }
    server.arm("disk-low");
    watch.cluster.start_all().await;
    watch.sees("ReckonMetadataDamaged").await;
    watch.sees("ReckonMetaserverNearlyFull").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_datanodes_disk_turns_read_only() {
    let cluster = plan().metaservers(1).prepare().await;
    let disk = Disk::under(&cluster.datanode(0)).breakable(&cluster.datanode(0));
    let Some(watch) = Watch::start(cluster).await else {
        return;
    };
    disk.turn_read_only();
    let client = watch.cluster.client().await;
    client.write("/more", "bytes").await.unwrap();
    watch.sees("ReckonDatanodeDiskFailing").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn room_runs_short_for_deleted_bytes_and_for_backups() {
    let plan = plan().default_settings().metaservers(1).datanodes(1);
    let plan = plan
        .setting("--replicas", "1")
        .setting("--backup-every", "1s");
    let plan = plan.flag(Role::Datanode, "--capacity", "40MiB");
    let Some(watch) = Watch::start(start_shiftable(plan).await).await else {
        return;
    };
    let (cluster, client) = (&watch.cluster, watch.cluster.client().await);
    client
        .write("/old", random_bytes(0, 14 << 20))
        .await
        .unwrap();
    client.remove("/old").await.unwrap();
    client
        .write("/fills", random_bytes(1, 18 << 20))
        .await
        .unwrap();
    watch.sees("ReckonReclaimedEarly").await;

    let server = cluster.metaserver(0);
    server.arm("disk-nearly-full");
    cluster.complains(&["scheduled backup failed"]).await;
    shift(&clock_of(cluster, &server), 3600);
    watch.sees("ReckonBackupOverdue").await;
}

fn flip_a_bit(path: &Path, at: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}
