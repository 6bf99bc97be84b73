//! The flags by which every client command finds its cluster.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use reckonfs_client::{Client, ClientBuilder};
use reckonfs_common::{
    address::Address,
    identity::Identity,
    net::security::{Secrets, Token, current_user, read_text_file},
    path::FsPath,
    units::parse_duration,
};
use reckonfs_toolkit::wildcard;

use crate::{exit::usage, url};

/// Of a token made from `--secrets`. It never leaves this process but to reach a server.
const OWN_TOKEN_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClientArgs {
    /// One or more of the metaservers
    #[arg(
        long,
        global = true,
        value_name = "A,B,C",
        default_value = "127.0.0.1:7400"
    )]
    #[arg(value_parser = checked_addresses)]
    meta: String,
    /// Whom to act as, unless a token says [default: who runs this]
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<String>,
    /// That user's groups
    #[arg(long, global = true, value_name = "A,B", value_delimiter = ',')]
    user_groups: Vec<String>,
    /// Have this other user's rights, if the cluster's --proxy-users allows that
    #[arg(long, global = true, value_name = "NAME")]
    doas: Option<String>,
    /// Names in hdfs:// URLs that mean this cluster
    #[arg(long, global = true, value_name = "A,B", value_delimiter = ',')]
    nameservice: Vec<String>,
    /// A file with the token for a secure cluster
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The secure cluster's ca.pem
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// In place of a token: the servers' secrets, with which to act as any --user
    #[arg(long, global = true, value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// How long a call keeps trying while servers fail over
    #[arg(long, global = true, value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = parse_duration)]
    timeout: Duration,
}

pub fn checked_addresses(text: &str) -> reckonfs_common::Result<String> {
    Address::parse_list(text).map(|_| text.to_owned())
}

impl ClientArgs {
    pub async fn connect(&self) -> Result<Client> {
        let groups = self.user_groups.iter().map(|group| group.trim());
        let identity = Identity {
            name: self.user.clone().unwrap_or_else(current_user),
            groups: groups
                .filter(|group| !group.is_empty())
                .map(String::from)
                .collect(),
        };
        identity
            .validate()
            .map_err(|error| usage(error.to_string()))?;
        let builder = Client::builder(&self.meta).timeout(self.timeout);
        let builder = match (&self.token_file, &self.ca, &self.secrets) {
            (Some(token), Some(ca), _) => builder
                .token(Token::from_file(token)?.reveal())
                .ca(read_text_file(ca)?),
            (None, _, Some(folder)) => {
                let secrets = Secrets::load(folder)?;
                let token = secrets.issue_token(identity, OWN_TOKEN_LIFETIME)?;
                builder.token(token.reveal()).ca(secrets.authorities())
            }
            (None, None, None) => builder.user(identity.name).groups(identity.groups),
            _ => return Err(usage("--token-file and --ca go together; give both")),
        };
        let client = self
            .doas
            .iter()
            .fold(builder, ClientBuilder::acting_as)
            .connect()
            .await?;
        url::check_authorities(&client, &self.nameservice).await?;
        Ok(client)
    }

    /// With the paths that the wildcards in `typed` stand for.
    pub async fn connect_for(&self, typed: &[FsPath]) -> Result<(Client, Vec<FsPath>)> {
        let client = self.connect().await?;
        let paths = wildcard::expand(&client, typed).await?;
        Ok((client, paths))
    }
}
