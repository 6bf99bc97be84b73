//! The secrets that a server has in force, which follow its folder and its cluster.

use std::{
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use reckonfs_base::{ErrorKind, Result};
use ring::hmac;

use super::{KeyId, Secrets, tls::ServerTls};

/// How often the secrets are read again, and open connections checked against them.
pub(super) const RECHECK: Duration = Duration::from_secs(1);

pub(super) struct Keyring {
    folder: PathBuf,
    pub loaded: ArcSwap<Loaded>,
    changing: Mutex<()>,
}

pub(super) struct Loaded {
    pub secrets: Secrets,
    pub tls: ServerTls,
    pub active_capability_key: hmac::Key,
    pub capability_keys: Vec<(KeyId, hmac::Key)>,
}

impl Loaded {
    fn new(secrets: Secrets) -> Result<Self> {
        let capability_keys = secrets
            .key_sets()
            .map(|keys| (keys.id, keys.capability_key()));
        Ok(Self {
            tls: ServerTls::new(&secrets)?,
            active_capability_key: secrets.active().capability_key(),
            capability_keys: capability_keys.collect(),
            secrets,
        })
    }
}

impl Keyring {
    pub fn follow(folder: PathBuf) -> Result<Arc<Self>> {
        let keyring = Arc::new(Self {
            loaded: ArcSwap::from_pointee(Loaded::new(Secrets::load(&folder)?)?),
            folder,
            changing: Mutex::default(),
        });
        let followed = Arc::downgrade(&keyring);
        let thread = std::thread::Builder::new().name("secrets".into());
        thread.spawn(move || keep_reading(followed))?;
        Ok(keyring)
    }

    /// Blocks.
    pub fn adopt(&self, offered: Secrets) -> Result<()> {
        let _alone = self.changing.lock();
        let mut merged = self.loaded.load().secrets.clone();
        merged.merge(offered);
        self.put_in_force(merged.clone())?;
        let lacks_some = |mut saved: Secrets| {
            let before = saved.clone();
            saved.merge(merged.clone());
            saved != before
        };
        if !Secrets::load(&self.folder).map_or(true, lacks_some) {
            return Ok(());
        }
        let saved = Secrets::update(&self.folder, |saved| {
            saved.merge(merged);
            Ok(())
        });
        saved.map_err(|error| {
            ErrorKind::Io.because(format!(
                "the new secrets are in force, but a restart would forget them: {error}; \
                 let the server write to its --secrets folder"
            ))
        })
    }

    /// A file that is older than what the cluster has sent, as one that cannot be written is, only adds to that.
    fn read_again(&self) -> Result<()> {
        let _alone = self.changing.lock();
        let (mut secrets, in_force) = (Secrets::load(&self.folder)?, self.loaded.load());
        if secrets.edition().number < in_force.secrets.edition().number {
            secrets.merge(in_force.secrets.clone());
        }
        self.put_in_force(secrets)
    }

    fn put_in_force(&self, secrets: Secrets) -> Result<()> {
        if secrets != self.loaded.load().secrets {
            let active = secrets.active().id;
            self.loaded.store(Arc::new(Loaded::new(secrets)?));
            tracing::info!(%active, "loaded the changed secrets");
        }
        Ok(())
    }
}

/// A file that cannot be read, as in the middle of a copy, leaves the last good secrets in force.
fn keep_reading(followed: Weak<Keyring>) {
    let mut last_error = None;
    loop {
        std::thread::sleep(RECHECK);
        let Some(keyring) = followed.upgrade() else {
            return;
        };
        let error = keyring.read_again().err();
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            tracing::warn!(%error, "keeping the secrets loaded earlier");
        }
        last_error = error;
    }
}
