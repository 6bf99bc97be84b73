//! `reckon dev`: a metaserver, datanodes and the gateway in one process.

use std::{
    env,
    fs::DirBuilder,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use futures::future::try_join_all;
use reckonfs_common::{
    address::Address,
    level::Build,
    net::{Connector, ServerConfig, security::Security},
    protocol::routing::MapCache,
};
use reckonfs_metaserver::Entry;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use super::{
    datanode::BlockArgs,
    flags::{ServerArgs, hdfs_address, http_address, s3_address},
    gateway::AccessArgs,
    memory::CacheArgs,
    settings::{FOUNDING_HEADING, SettingsArgs},
};
use crate::{
    admin::upgrade,
    output::say,
    waiting::{Waiting, troubles},
};

const DEFAULT_LISTEN: &str = "127.0.0.1:7400";
const DEFAULT_HDFS: &str = "127.0.0.1:8020";
const DEFAULT_S3: &str = "127.0.0.1:9878";
const UPGRADE_PATIENCE: Duration = Duration::from_secs(10);
const READY_POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon dev
  reckon dev --dir /tmp/scratch --replicas 1")]
pub struct Args {
    /// The folder that keeps the data between runs
    #[arg(long, default_value = "reckon-data")]
    dir: PathBuf,
    /// The address for clients
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_LISTEN)]
    listen: Address,
    /// The address for WebHDFS and the console
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9870", value_parser = http_address)]
    http: Address,
    /// The address for hdfs:// [default: 127.0.0.1:8020, if it is free]
    #[arg(long, value_name = "ADDR", value_parser = hdfs_address)]
    hdfs: Option<Address>,
    /// The address for S3 [default: 127.0.0.1:9878, if it is free]
    #[arg(long, value_name = "ADDR", value_parser = s3_address)]
    s3: Option<Address>,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    cache: CacheArgs,
    #[command(flatten)]
    blocks: BlockArgs,
    #[command(flatten)]
    access: AccessArgs,
    #[command(flatten, next_help_heading = FOUNDING_HEADING)]
    settings: SettingsArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let settings = self.settings.settings(Some(1))?;
        self.blocks.check()?;
        let ports: Vec<_> = [&self.listen, &self.http]
            .into_iter()
            .chain(&self.hdfs)
            .chain(&self.s3)
            .collect();
        let security = self.server.preflight(&ports).await?;
        let group_size = settings.group_size;
        let base = ServerConfig {
            dir: self.dir.join("metaserver"),
            listen: self.listen.clone(),
            advertise: self.server.advertised(&self.listen, &[]).await?,
            rack: None,
            security: security.clone(),
        };
        let metaserver = reckonfs_metaserver::start(reckonfs_metaserver::Config {
            server: base.clone(),
            cache_bytes: self.cache.bytes()?,
            entry: Entry::Found {
                peers: Vec::new(),
                settings,
            },
        });
        let metaserver = metaserver.await?;
        let meta = metaserver.address();
        let datanodes = (1..=self.datanode_count(group_size)?)
            .map(|number| self.start_datanode(number, &base, &meta));
        let datanodes = try_join_all(datanodes).await?;
        let gateway = self.start_gateway(&base, &meta).await?;
        let (http, hdfs) = (gateway.address().clone(), gateway.hdfs_address().cloned());
        let s3 = gateway.s3_address().cloned();

        let health = metaserver.health();
        let (mut front, mut back) = (Tier::default(), Tier::default());
        back.tasks.spawn(metaserver.run(back.stop.clone()));
        front.tasks.spawn(gateway.run(front.stop.clone()));
        for datanode in datanodes {
            front.tasks.spawn(datanode.run(front.stop.clone()));
        }
        let supervise = async |stop: CancellationToken| {
            let greet = async {
                let map_cache = ready(&meta, &security).await;
                if let Err(error) = finish_upgrade(&map_cache).await {
                    tracing::warn!("{error:#}");
                }
                // The cluster is of use even if nobody reads this.
                let superuser = &map_cache.cluster_map().settings.superuser;
                let s3 = s3.as_ref().map(|address| (address, superuser.as_str()));
                let _ = print_welcome(&self.dir, &meta, &http, hdfs.as_ref(), s3, &security);
                stop.cancelled().await;
            };
            let outcome = tokio::select! {
                () = stop.cancelled() => Ok(()),
                () = greet => Ok(()),
                Some(ended) = front.tasks.join_next() => ended?,
                Some(ended) = back.tasks.join_next() => ended?,
            };
            // Datanodes take their leave of the metaserver, so it stops last.
            Ok(outcome
                .and(front.shut_down().await?)
                .and(back.shut_down().await?)?)
        };
        self.server.serve(health, supervise).await
    }

    /// Only a port that was asked for must be free, so a cluster can run beside HDFS or another.
    async fn start_gateway(
        &self,
        base: &ServerConfig,
        meta: &Address,
    ) -> Result<reckonfs_gateway::Running> {
        let config = |hdfs, s3| {
            let (listen, security) = (self.http.clone(), base.security.clone());
            let config = reckonfs_gateway::Config::new(listen, vec![meta.clone()], security);
            self.access.apply(config, base.advertise.as_ref(), hdfs, s3)
        };
        let mut gateway =
            reckonfs_gateway::start(config(self.hdfs.clone(), self.s3.clone())).await?;
        let defaults = config(Some(DEFAULT_HDFS.parse()?), Some(DEFAULT_S3.parse()?));
        if let Some(hdfs) = defaults.hdfs.filter(|_| self.hdfs.is_none())
            && let Err(error) = gateway.add_hdfs(hdfs).await
        {
            tracing::warn!(%error, "not serving hdfs://; choose a port with --hdfs");
        }
        if let Some(s3) = defaults.s3.filter(|_| self.s3.is_none())
            && let Err(error) = gateway.add_s3(s3).await
        {
            tracing::warn!(%error, "not serving S3; choose a port with --s3");
        }
        Ok(gateway)
    }

    fn datanode_dir(&self, number: u8) -> PathBuf {
        self.dir.join(format!("datanode-{number}"))
    }

    /// An existing cluster keeps its datanodes, whatever the flags say now.
    fn datanode_count(&self, for_new_cluster: u8) -> Result<u8> {
        let exists = |number: &u8| self.datanode_dir(*number).exists();
        if let Some(last) = (1..=u8::MAX).rfind(exists) {
            return Ok(last);
        }
        // The last folder is made first, so that a start that is cut short keeps the count.
        let last = self.datanode_dir(for_new_cluster);
        let made = DirBuilder::new().mode(0o700).create(&last);
        made.with_context(|| format!("cannot make {}", last.display()))?;
        Ok(for_new_cluster)
    }

    async fn start_datanode(
        &self,
        number: u8,
        base: &ServerConfig,
        meta: &Address,
    ) -> Result<reckonfs_datanode::Running> {
        let server = ServerConfig {
            dir: self.datanode_dir(number),
            listen: base.listen.with_port(0),
            advertise: base.advertise.as_ref().map(|address| address.with_port(0)),
            ..base.clone()
        };
        self.blocks.start(server, vec![meta.clone()]).await
    }
}

/// Servers that stop together.
#[derive(Default)]
struct Tier {
    tasks: JoinSet<reckonfs_common::Result<()>>,
    stop: CancellationToken,
}

impl Tier {
    async fn shut_down(mut self) -> Result<reckonfs_common::Result<()>> {
        self.stop.cancel();
        let mut outcome = Ok(());
        while let Some(ended) = self.tasks.join_next().await {
            outcome = outcome.and(ended?);
        }
        Ok(outcome)
    }
}

/// The datanodes have new ports at each start, and the map takes a moment to show them.
async fn finish_upgrade(map_cache: &MapCache) -> Result<()> {
    let deadline = Instant::now() + UPGRADE_PATIENCE;
    while map_cache.cluster_map().level < Build::own().level {
        match upgrade::finish(map_cache).await {
            Err(_) if Instant::now() < deadline => sleep(READY_POLL).await,
            outcome => return outcome,
        }
    }
    Ok(())
}

async fn ready(meta: &Address, security: &Security) -> MapCache {
    let look = async || {
        let connector = Connector::for_server(security);
        let map_cache = MapCache::connect(vec![meta.clone()], connector).await?;
        anyhow::Ok((troubles(&map_cache.status().await?), map_cache))
    };
    let mut waiting = Waiting::begin();
    loop {
        match look().await {
            Ok((None, map_cache)) => return map_cache,
            Ok((Some(troubles), _)) => waiting.on(&troubles),
            Err(error) => waiting.on(&error.to_string()),
        }
        sleep(READY_POLL).await;
    }
}

fn print_welcome(
    dir: &Path,
    meta: &Address,
    http: &Address,
    hdfs: Option<&Address>,
    s3: Option<(&Address, &str)>,
    security: &Security,
) -> Result<()> {
    // As it was typed, since after `cargo run` it is not on the PATH.
    let reckon = env::args_os().next().unwrap_or_else(|| "reckon".into());
    let reckon = reckon.display();
    let scheme = if security.is_secure() {
        "https"
    } else {
        "http"
    };
    say!(
        "ReckonFS is ready. Its data is in {}, and Ctrl-C stops it.\n",
        dir.display()
    )?;
    say!("  Clients              {meta}")?;
    if let Some(hdfs) = hdfs {
        say!("  Hadoop and Spark     hdfs://{hdfs}")?;
    }
    if let Some((s3, superuser)) = s3 {
        let keys = match security.is_secure() {
            true => "keys come from `reckon token s3`".to_owned(),
            false => format!("key and secret: {superuser}"),
        };
        say!("  S3                   {scheme}://{s3}   ({keys})")?;
    }
    say!("  Console and WebHDFS  {scheme}://{http}\n")?;
    say!("Try, in another terminal:\n")?;
    if meta.to_string() != DEFAULT_LISTEN {
        say!("  export RECKON_META={meta}")?;
    }
    if security.is_secure() {
        say!("  export RECKON_TOKEN_FILE=FILE RECKON_CA=FILE   # see `reckon token create`")?;
    }
    say!("  echo hello | {reckon} put - /hello.txt")?;
    say!("  {reckon} cat /hello.txt")?;
    say!("  {reckon} status")
}
