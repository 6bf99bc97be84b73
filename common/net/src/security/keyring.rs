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
    /// The file as it was last read. Held throughout a change.
    last_read: Mutex<Secrets>,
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
        let secrets = Secrets::load(&folder)?;
        let keyring = Arc::new(Self {
            loaded: ArcSwap::from_pointee(Loaded::new(secrets.clone())?),
            folder,
            last_read: secrets.into(),
        });
        let followed = Arc::downgrade(&keyring);
        let thread = std::thread::Builder::new().name("secrets".into());
        thread.spawn(move || keep_reading(followed))?;
        Ok(keyring)
    }

    /// Blocks.
    pub fn adopt(&self, offered: Secrets) -> Result<()> {
        let _alone = self.last_read.lock();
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

    /// The keys of a file that has changed win, since that is how stolen ones are replaced.
    fn read_again(&self) -> Result<()> {
        let mut last_read = self.last_read.lock();
        let (read, in_force) = (Secrets::load(&self.folder)?, self.loaded.load());
        if read == *last_read {
            return Ok(());
        }
        let mut secrets = read.clone();
        if secrets.edition().number < in_force.secrets.edition().number {
            secrets.add_revocations(in_force.secrets.clone());
        }
        self.put_in_force(secrets)?;
        *last_read = read;
        Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_are_copied_by_hand_replace_a_later_edition_and_keep_its_revocations() {
        let folder = tempfile::tempdir().unwrap();
        let (own, operators) = (folder.path().join("own"), folder.path().join("operators"));
        let mut published = Secrets::init(&operators, &[]).unwrap();
        let copy = || {
            std::fs::copy(
                operators.join(Secrets::KEYS_FILE),
                own.join(Secrets::KEYS_FILE),
            )
            .unwrap()
        };
        std::fs::create_dir(&own).unwrap();
        copy();
        let keyring = Keyring::follow(own.clone()).unwrap();
        published.revoke_user("ann");
        published.note_change(true);
        keyring.adopt(published).unwrap();

        let rotate = |secrets: &mut Secrets| secrets.stage(&[]).and_then(|_| secrets.activate());
        let new_keys = Secrets::update(&operators, rotate).unwrap();
        copy();
        keyring.read_again().unwrap();
        let in_force = &keyring.loaded.load().secrets;
        assert_eq!(in_force.active().id, new_keys);
        assert!(in_force.revoked_users().eq(["ann"]));
    }
}
