//! `reckon token`: makes, inspects and revokes users' tokens.

use std::{
    fs,
    net::ToSocketAddrs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use reckonfs_common::{
    address::Address,
    host::atomic_file::write_atomic,
    identity::Identity,
    net::security::{Secrets, Token, TokenId},
    units::parse_duration,
};
use reckonfs_gateway::hadoop_token_file;
use serde_json::json;

use crate::{
    exit::usage,
    output::{self, say},
    publish::Servers,
    servers::flags::HDFS_PORT,
};

const EXAMPLES: &str = "\
Examples:
  reckon token create ann --groups staff,etl --secrets secrets --out ann.token
  reckon ls / --token-file ann.token --ca secrets/ca.pem
  reckon token hadoop ann.token --url hdfs://gateway:8020 --out ann.hadoop
  reckon token s3 ann --secrets secrets
  reckon token revoke ann.token --secrets secrets --meta 10.0.0.1";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print a new token for a user
    Create {
        #[command(flatten)]
        claims: Claims,
        /// Write it to a file that only you can read, instead of printing it
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Print a new token for a user as an S3 access key and its secret
    S3 {
        #[command(flatten)]
        claims: Claims,
        /// Print JSON, as the AWS tools' credential_process takes it
        #[arg(long)]
        json: bool,
    },
    /// Show what a token file says
    Show {
        file: PathBuf,
        /// Also check it against these secrets, and fail if a server would refuse it
        #[arg(long, value_name = "DIR")]
        secrets: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Put a token in a file for Hadoop's clients, which HADOOP_TOKEN_FILE_LOCATION names
    Hadoop {
        file: PathBuf,
        /// A gateway or a nameservice, as jobs name it. Repeat it for each
        #[arg(long, value_name = "hdfs://HOST:PORT", required = true)]
        url: Vec<String>,
        /// The file to write, which only you can read
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Revoke one token
    Revoke {
        /// The token's file, its id or its S3 access key
        #[arg(value_name = "FILE|ID")]
        token: PathBuf,
        #[command(flatten)]
        folder: SecretsFolder,
        #[command(flatten)]
        servers: Servers,
    },
    /// Revoke every token made for a user so far
    RevokeUser {
        user: String,
        #[command(flatten)]
        folder: SecretsFolder,
        #[command(flatten)]
        servers: Servers,
    },
}

#[derive(clap::Args)]
struct SecretsFolder {
    /// The folder that `reckon secrets init` made
    #[arg(long, value_name = "DIR")]
    secrets: PathBuf,
}

#[derive(clap::Args)]
struct Claims {
    user: String,
    #[command(flatten)]
    folder: SecretsFolder,
    /// The user's groups
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    groups: Vec<String>,
    /// How long the token lasts
    #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = parse_duration)]
    expires_in: Duration,
}

impl Claims {
    fn sign(self) -> Result<Token> {
        let groups = self.groups.iter().map(|group| group.trim().to_owned());
        let identity = Identity {
            name: self.user.trim().to_owned(),
            groups: groups.filter(|group| !group.is_empty()).collect(),
        };
        Ok(Secrets::load(&self.folder.secrets)?.issue_token(identity, self.expires_in)?)
    }
}

impl Args {
    pub async fn run(self) -> Result<()> {
        match self.action {
            Action::S3 { claims, json } => show_s3_keys(&claims.sign()?, json),
            Action::Create { claims, out } => {
                let token = claims.sign()?;
                match out {
                    Some(file) => {
                        let is_token = || Token::from_file(&file).is_ok();
                        save((token.reveal() + "\n").as_bytes(), &file, is_token)
                    }
                    None => say!("{}", token.reveal()),
                }
            }
            Action::Show {
                file,
                secrets,
                json,
            } => {
                let token = Token::from_file(&file)?;
                show(&token, json)?;
                Ok(secrets.map_or(Ok(()), |dir| Secrets::load(&dir)?.verify(&token))?)
            }
            Action::Hadoop { file, url, out } => {
                let services = url.iter().map(|url| hadoop_services(url));
                let services = services.collect::<Result<Vec<_>>>()?.concat();
                let bytes = hadoop_token_file(&Token::from_file(&file)?, &services);
                let is_hadoops =
                    || fs::read(&out).is_ok_and(|found| found.starts_with(&bytes[..4]));
                save(&bytes, &out, is_hadoops)
            }
            Action::Revoke {
                token,
                folder,
                servers,
            } => {
                let id = token_id(&token)?;
                let revoke = |secrets: &mut Secrets| {
                    secrets.revoke_token(id);
                    Ok(())
                };
                servers
                    .change(&folder.secrets, false, revoke, |()| {
                        say!("Revoked token {id}.")
                    })
                    .await
            }
            Action::RevokeUser {
                user,
                folder,
                servers,
            } => {
                let user = user.trim();
                let revoke = |secrets: &mut Secrets| {
                    secrets.revoke_user(user);
                    Ok(())
                };
                let describe = |()| say!("Revoked every token made for {user:?} so far.");
                servers
                    .change(&folder.secrets, false, revoke, describe)
                    .await
            }
        }
    }
}

/// Replaces an earlier token, and nothing else: the keys are often in the same folder.
fn save(token: &[u8], file: &Path, is_like_it: impl Fn() -> bool) -> Result<()> {
    if let Ok(found) = file.metadata()
        && !(found.is_file() && (found.len() == 0 || is_like_it()))
    {
        let file = file.display();
        return Err(usage(format!(
            "{file} exists and is not a token of this kind; choose another --out"
        )));
    }
    Ok(write_atomic(file, token)?)
}

/// Each name under which a client may look for the token of this file system.
fn hadoop_services(url: &str) -> Result<Vec<String>> {
    let authority = url
        .strip_prefix("hdfs://")
        .unwrap_or(url)
        .trim_end_matches('/');
    let address = Address::parse_with_port(authority, HDFS_PORT);
    let address = address.map_err(|error| usage(format!("--url: {error}")))?;
    let mut services = vec![address.to_string()];
    let sockets = services[0].to_socket_addrs().into_iter().flatten();
    services.extend(sockets.map(|socket| socket.to_string()));
    if !authority.contains(':') {
        services.push(format!("ha-hdfs:{authority}"));
    }
    services.dedup();
    Ok(services)
}

fn show(token: &Token, as_json: bool) -> Result<()> {
    let Identity { name, groups } = token.identity();
    let (id, keys) = (token.id().to_string(), token.key().to_string());
    let expires = humantime::format_rfc3339_seconds(token.expires()).to_string();
    if as_json {
        let fields =
            json!({"id": id, "user": name, "groups": groups, "expires": expires, "keys": keys});
        return output::json(&fields);
    }
    say!("id       {id}")?;
    say!("user     {}", output::shown(name))?;
    say!("groups   {}", output::shown(&groups.join(",")))?;
    say!("expires  {expires}")?;
    say!("keys     {keys}")
}

fn show_s3_keys(token: &Token, as_json: bool) -> Result<()> {
    let (key, secret) = (token.access_key(), token.reveal_secret_key());
    if as_json {
        let expires = humantime::format_rfc3339_seconds(token.expires()).to_string();
        return output::json(
            &json!({"Version": 1, "AccessKeyId": key, "SecretAccessKey": secret, "Expiration": expires}),
        );
    }
    say!("export AWS_ACCESS_KEY_ID={key}")?;
    say!("export AWS_SECRET_ACCESS_KEY={secret}")
}

fn token_id(file_or_id: &Path) -> Result<TokenId> {
    let text = file_or_id.to_string_lossy();
    if file_or_id.exists() {
        Ok(Token::from_file(file_or_id)?.id())
    } else if let Ok(token) = text.parse::<Token>() {
        Ok(token.id())
    } else if let Some(id) = Token::id_of(text.trim()) {
        Ok(id)
    } else {
        text.parse()
            .map_err(|error| usage(format!("no such file, and {error}")))
    }
}
