//! Carries a change of the secrets to the servers, or says how to.

use std::{env, path::Path};

use anyhow::{Result, anyhow, bail};
use reckonfs_common::{address::Address, net::security::Secrets};
use reckonfs_toolkit::admin::SecretsLink;

use crate::{connect::checked_addresses, exit, output::say};

#[derive(clap::Args)]
pub struct Servers {
    /// One or more of the metaservers, through which every server gets the change
    #[arg(long, value_name = "A,B,C", value_parser = checked_addresses)]
    meta: Option<String>,
}

impl Servers {
    async fn link(&self, folder: &Path) -> Result<Option<SecretsLink>> {
        let Some(meta) = &self.meta else {
            return Ok(None);
        };
        match SecretsLink::connect(folder, Address::parse_list(meta)?).await {
            // A variable that was set for other commands may name a cluster with other secrets.
            Err(error)
                if !env::args_os().any(|it| it.as_encoded_bytes().starts_with(b"--meta")) =>
            {
                Secrets::load(folder)?;
                exit::report(&error.context(format!("the servers at {meta} were not told")));
                Ok(None)
            }
            link => link,
        }
    }

    /// With `needs_all`, it is refused while a server is down. `describe` says what was done.
    pub async fn change<T>(
        &self,
        folder: &Path,
        needs_all: bool,
        change: impl FnOnce(&mut Secrets) -> reckonfs_common::Result<T>,
        describe: impl FnOnce(T) -> Result<()>,
    ) -> Result<()> {
        let Some(link) = self.link(folder).await? else {
            describe(Secrets::update(folder, |secrets| {
                secrets.note_change(false);
                change(secrets)
            })?)?;
            let keys = folder.join(Secrets::KEYS_FILE);
            return say!(
                "Copy {} to every server and gateway. With --meta, the cluster does that.",
                keys.display()
            );
        };
        if needs_all && let Some(down) = link.servers_down().await?.first() {
            bail!(
                "{down} is down, and might be shut out by the new keys; start it first, or pass --force"
            );
        }
        let (outcome, failures) = link.change(change).await?;
        describe(outcome)?;
        for failure in failures {
            exit::report(&anyhow!(failure).context("a metaserver has yet to store the change"));
        }
        say!("It is in force on the servers. One that is down gets it when it returns.")
    }
}
