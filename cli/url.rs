//! Lets `hdfs://` URLs stand for paths, if they name the cluster that the command talks to.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, bail};
use clap::{Arg, builder::ValueParser, value_parser};
use parking_lot::Mutex;
use reckonfs_client::Client;
use reckonfs_common::{address::Address, path::FsPath};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::servers::flags::HDFS_PORT;

pub const SCHEME: &str = "hdfs://";
const PATIENCE: Duration = Duration::from_secs(5);

/// Those of the command line. They are noted as it is parsed, so that no command can omit the check.
static AUTHORITIES: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// As in Hadoop's shell, the path is not percent-encoded.
pub fn path_of(text: &str) -> &str {
    let Some(rest) = text.strip_prefix(SCHEME) else {
        return text;
    };
    let (authority, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
    AUTHORITIES
        .lock()
        .extend((!authority.is_empty()).then(|| authority.to_owned()));
    path
}

pub fn with_urls(command: clap::Command) -> clap::Command {
    let path = ValueParser::from(value_parser!(FsPath)).type_id();
    let widen = |arg: Arg| match arg.get_value_parser().type_id() == path {
        true => arg.value_parser(|text: &str| FsPath::parse(path_of(text))),
        false => arg,
    };
    command.mut_args(widen).mut_subcommands(with_urls)
}

/// During a move from HDFS, `rm -r hdfs://old/data` must not delete the new copy.
pub async fn check_authorities(client: &Client, nameservices: &[String]) -> Result<()> {
    let (authorities, cluster) = (
        AUTHORITIES.lock().clone(),
        client.map_cache().cluster_map().cluster,
    );
    for authority in authorities.iter().filter(|it| !nameservices.contains(it)) {
        let why = match timeout(PATIENCE, greeting(authority)).await {
            Ok(Ok(text)) if text.contains(&format!("x-reckon-cluster: {cluster}\r")) => continue,
            Ok(Ok(_)) => "is not a gateway of this cluster".to_owned(),
            Ok(Err(error)) => format!("cannot be reached ({error})"),
            Err(_) => "does not answer".to_owned(),
        };
        bail!(
            "{SCHEME}{authority} {why}; check --meta, or pass --nameservice {authority} if it does mean this cluster"
        );
    }
    Ok(())
}

async fn greeting(authority: &str) -> Result<String> {
    let address = Address::parse_with_port(authority, HDFS_PORT)?;
    let (mut socket, mut answer) = (TcpStream::connect(address.to_string()).await?, Vec::new());
    socket.write_all(b"GET / HTTP/1.0\r\n\r\n").await?;
    socket.take(4096).read_to_end(&mut answer).await?;
    Ok(String::from_utf8_lossy(&answer).into_owned())
}
