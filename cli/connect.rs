//! The flags by which every client command finds its cluster.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use reckonfs_client::Client;
use reckonfs_common::{
    net::Address,
    security::{Token, read_text_file},
    units::parse_duration,
};

use crate::exit::usage;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClientArgs {
    /// One or more of the metaservers
    #[arg(long, global = true, value_name = "A,B,C", default_value = "127.0.0.1:7400")]
    #[arg(value_parser = checked_addresses)]
    meta: String,
    /// Whom to act as, on a cluster without secrets [default: who runs this]
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<String>,
    /// That user's groups
    #[arg(long, global = true, value_name = "A,B", value_delimiter = ',')]
    user_groups: Vec<String>,
    /// A file with the token for a secure cluster
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The secure cluster's ca.pem
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// How long a call keeps trying while servers fail over
    #[arg(long, global = true, value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = parse_duration)]
    timeout: Duration,
}

fn checked_addresses(text: &str) -> reckonfs_common::Result<String> {
    Address::parse_list(text).map(|_| text.to_owned())
}

impl ClientArgs {
    pub async fn connect(&self) -> Result<Client> {
        let groups = self.user_groups.iter().map(|group| group.trim());
        let mut builder = Client::builder(&self.meta)
            .groups(groups.filter(|group| !group.is_empty()))
            .timeout(self.timeout);
        if let Some(user) = &self.user {
            builder = builder.user(user);
        }
        match (&self.token_file, &self.ca) {
            (Some(token), Some(ca)) => {
                let token = Token::from_file(token)?.reveal();
                builder = builder.token(token).ca(read_text_file(ca)?);
            }
            (None, None) => {}
            _ => return Err(usage("--token-file and --ca go together; give both")),
        }
        Ok(builder.connect().await?)
    }
}
