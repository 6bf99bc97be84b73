//! `reckon secrets`: makes and rotates a cluster's keys.

use std::path::{Path, PathBuf};

use anyhow::Result;
use reckonfs_common::{
    ErrorKind,
    address::Address,
    net::security::{KeyState, Secrets},
};
use serde_json::json;

use crate::{
    output::{self, Columns, say},
    publish::Servers,
};

const EXAMPLES: &str = "\
Examples:
  reckon secrets init secrets --host files.example.com
  reckon metaserver --secrets secrets ...

To change the keys with no downtime, run `rotate`, `activate` and `retire` in that order.
With --meta each step reaches every server. Without it, copy cluster.keys to them yourself.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a new cluster's secrets
    Init {
        dir: PathBuf,
        #[command(flatten)]
        hosts: Hosts,
        /// Succeed, and change nothing, if DIR holds secrets already
        #[arg(long)]
        if_missing: bool,
    },
    /// Show the keys and what has been revoked, but no secret
    Show {
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Add new keys, trusted but not yet used
    Rotate {
        dir: PathBuf,
        #[command(flatten)]
        hosts: Hosts,
        #[command(flatten)]
        servers: Servers,
    },
    /// Start using the keys that `rotate` added
    Activate(Step),
    /// Stop trusting the former keys, and every token that they signed
    Retire(Step),
}

#[derive(clap::Args)]
struct Step {
    dir: PathBuf,
    #[command(flatten)]
    servers: Servers,
    /// Even if a server is down. It may then need cluster.keys copied to it
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
struct Hosts {
    /// A name or IP address by which HTTPS clients reach a gateway; loopback is always included
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = parse_host)]
    host: Vec<String>,
}

fn parse_host(text: &str) -> reckonfs_common::Result<String> {
    let text = text.trim();
    let (wildcard, name) = text
        .strip_prefix("*.")
        .map_or(("", text), |name| ("*.", name));
    Ok(format!("{wildcard}{}", name.parse::<Address>()?.host()))
}

impl Args {
    pub async fn run(self) -> Result<()> {
        match self.action {
            Action::Init {
                dir,
                hosts,
                if_missing,
            } => init(&dir, &hosts.host, if_missing),
            Action::Show { dir, json } => show(&Secrets::load(&dir)?, json),
            Action::Rotate {
                dir,
                hosts,
                servers,
            } => {
                let stage = |secrets: &mut Secrets| secrets.stage(&hosts.host);
                servers
                    .change(&dir, false, stage, |id| say!("Staged keys {id}."))
                    .await?;
                say!("Then give users the new ca.pem, and run `reckon secrets activate`.")
            }
            Action::Activate(Step {
                dir,
                servers,
                force,
            }) => {
                servers
                    .change(&dir, !force, Secrets::activate, |id| {
                        say!("Activated keys {id}.")
                    })
                    .await?;
                say!("Then give users new tokens, and run `reckon secrets retire`.")
            }
            Action::Retire(Step {
                dir,
                servers,
                force,
            }) => {
                let describe = |retired: Vec<_>| match retired.is_empty() {
                    true => say!("There are no former keys to retire."),
                    false => retired.iter().try_for_each(|id| say!("Retired keys {id}.")),
                };
                servers
                    .change(&dir, !force, |secrets| Ok(secrets.retire()), describe)
                    .await
            }
        }
    }
}

fn init(dir: &Path, hosts: &[String], if_missing: bool) -> Result<()> {
    match Secrets::init(dir, hosts) {
        Err(error) if if_missing && error.kind() == ErrorKind::AlreadyExists => {
            Secrets::load(dir)?;
            return say!("Kept the secrets in {}.", dir.display());
        }
        made => made?,
    };
    let dir = dir.display();
    say!("Made the secrets in {dir}.")?;
    say!("Copy the folder to every server and gateway, and start each with --secrets.")?;
    say!("Give each user {dir}/ca.pem, and a token: reckon token create USER --secrets {dir}")
}

fn show(secrets: &Secrets, as_json: bool) -> Result<()> {
    let keys = secrets.keys().into_iter().map(|(id, state)| {
        let state = match state {
            KeyState::Staged => "staged",
            KeyState::Active => "active",
            KeyState::Former => "former",
        };
        [id.to_string(), state.to_owned()]
    });
    let tokens: Vec<_> = secrets.revoked_tokens().map(|id| id.to_string()).collect();
    let users: Vec<_> = secrets.revoked_users().map(String::from).collect();
    if as_json {
        let keys: Vec<_> = keys
            .map(|[id, state]| json!({"id": id, "state": state}))
            .collect();
        return output::json(&json!({
            "keys": keys,
            "gateway_hosts": secrets.gateway_hosts(),
            "revoked_tokens": tokens,
            "revoked_users": users,
        }));
    }
    let mut table = Columns::new(["KEYS", "STATE"]);
    for row in keys {
        table.row(row);
    }
    table.print()?;
    let lists = [
        ("Gateway hosts", secrets.gateway_hosts()),
        ("Revoked tokens", &tokens),
        ("Users whose earlier tokens are revoked", &users),
    ];
    for (title, items) in lists.into_iter().filter(|(_, items)| !items.is_empty()) {
        say!("\n{title}: {}", output::shown(&items.join(", ")))?;
    }
    Ok(())
}
