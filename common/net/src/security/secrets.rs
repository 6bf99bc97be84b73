//! The secrets folder: `cluster.keys`, which every server needs, and the public `ca.pem`.
//!
//! Keys and revocations share one checksummed file, so a server sees a change whole or not at all.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File, Permissions},
    iter,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::Path,
    time::Duration,
};

use base64::prelude::{BASE64_STANDARD, Engine};
use reckonfs_base::{Error, ErrorKind, Result, codec, identity::Identity, level::Required};
use reckonfs_host::atomic_file::{create_private_folder, write_atomic};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{KeyId, Token, TokenId, keys::KeySet, read_text_file, unix_now};

const HEADING: &str = "ReckonFS cluster keys. Keep this file private, and do not edit it.";
const LINE_BYTES: usize = 57;

/// Where a set of keys is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyState {
    /// Trusted, and waiting until every server has it.
    Staged,
    /// Signs new tokens, capabilities and connections.
    Active,
    /// Still trusted, for the tokens that it signed.
    Former,
}

/// A cluster's keys and revocations.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secrets {
    active: KeySet,
    staged: Option<KeySet>,
    former: Vec<KeySet>,
    gateway_hosts: Vec<String>,
    revoked_tokens: BTreeSet<TokenId>,
    /// A user's tokens from earlier epochs are revoked. A count needs no clock, as a date would.
    user_epochs: BTreeMap<String, u32>,
    /// How often they have been given to the cluster. Servers pass a later edition on.
    #[serde(with = "Required::<2>")]
    edition: u64,
    /// They were changed since, and are to be copied by hand. Whoever has stolen the former keys
    /// must not be sent these.
    #[serde(with = "Required::<2>")]
    is_private: bool,
}

/// Tells secrets apart without giving them away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edition {
    pub number: u64,
    /// Hashes of the keys' ids and states, and of the revocations.
    pub keys: u64,
    pub revocations: u64,
}

impl Secrets {
    pub const KEYS_FILE: &str = "cluster.keys";
    pub const CA_FILE: &str = "ca.pem";

    /// Makes a new cluster's secrets. The gateway's certificate covers loopback and `gateway_hosts`.
    pub fn init(folder: &Path, gateway_hosts: &[String]) -> Result<Self> {
        create_private_folder(folder)
            .map_err(|error| Error::from(error).about(folder.display()))?;
        let _lock = lock(folder)?;
        if folder.join(Self::KEYS_FILE).exists() {
            return Err(ErrorKind::AlreadyExists.because(format!(
                "{} holds a cluster's secrets already; to change its keys, use `reckon secrets rotate`",
                folder.display()
            )));
        }
        let loopback = ["localhost", "127.0.0.1", "::1"].map(String::from);
        let gateway_hosts = merge_hosts(&loopback, gateway_hosts);
        let secrets = Self {
            active: KeySet::generate(&gateway_hosts)?,
            staged: None,
            former: Vec::new(),
            gateway_hosts,
            revoked_tokens: BTreeSet::new(),
            user_epochs: BTreeMap::new(),
            edition: 0,
            is_private: false,
        };
        secrets.save(folder)?;
        Ok(secrets)
    }

    pub fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(Self::KEYS_FILE);
        let metadata = fs::metadata(&path).map_err(|error| {
            ErrorKind::Io.because(format!(
                "{}: {error}; give the folder that `reckon secrets init` made",
                path.display()
            ))
        })?;
        if metadata.permissions().mode() & 0o007 != 0 {
            return Err(ErrorKind::InvalidInput.because(format!(
                "{0} is open to every user of this machine; run `chmod 600 {0}`",
                path.display()
            )));
        }
        Self::parse(&read_text_file(&path)?).map_err(|error| error.about(path.display()))
    }

    /// Loads, changes and saves the secrets, while other changes to the folder wait.
    pub fn update<T>(folder: &Path, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let _lock = lock(folder)?;
        let mut secrets = Self::load(folder)?;
        let outcome = change(&mut secrets)?;
        secrets.save(folder)?;
        Ok(outcome)
    }

    /// After a change that servers are to pass on, or with `false` one that they are not.
    pub fn note_change(&mut self, is_published: bool) {
        self.edition += u64::from(is_published);
        self.is_private = !is_published && self.edition > 0;
    }

    pub fn edition(&self) -> Edition {
        let hash = |text: String| xxh3_64(text.as_bytes());
        Edition {
            number: self.edition,
            keys: hash(format!("{:?}", self.keys())),
            revocations: hash(format!("{:?}", (&self.revoked_tokens, &self.user_epochs))),
        }
    }

    /// For a server that has `known`, if they are news to it and may be passed on.
    pub fn news_since(&self, known: Edition) -> Result<Option<Vec<u8>>> {
        let is_news = self.edition >= known.number.max(1) && self.edition() != known;
        (is_news && !self.is_private)
            .then(|| codec::encode(self))
            .transpose()
    }

    /// Keeps the later keys, and the revocations of both. So two operators cannot undo each other's.
    pub(super) fn merge(&mut self, mut other: Self) {
        let rank = |it: &Self| (it.edition, it.is_private, it.edition().keys);
        if rank(&other) > rank(self) {
            std::mem::swap(self, &mut other);
        }
        self.add_revocations(other);
    }

    pub(super) fn add_revocations(&mut self, mut other: Self) {
        self.revoked_tokens.append(&mut other.revoked_tokens);
        for (user, epoch) in other.user_epochs {
            let own = self.user_epochs.entry(user).or_default();
            *own = epoch.max(*own);
        }
    }

    pub fn issue_token(&self, identity: Identity, lifetime: Duration) -> Result<Token> {
        let epoch = self.user_epoch(&identity.name);
        let expires = unix_now().saturating_add(lifetime.as_secs());
        Token::sign(&self.active, identity, epoch, expires)
    }

    pub fn revoke_token(&mut self, token: TokenId) {
        self.revoked_tokens.insert(token);
    }

    /// Revokes every token made for the user so far.
    pub fn revoke_user(&mut self, name: &str) {
        let epoch = self.user_epochs.entry(name.to_owned()).or_default();
        // The date takes it past any revocation that this copy has missed.
        *epoch = epoch.saturating_add(1).max(unix_now().min(1 << 31) as u32);
    }

    /// The first step of a rotation: adds new keys, trusted but not yet used.
    pub fn stage(&mut self, more_gateway_hosts: &[String]) -> Result<KeyId> {
        if let Some(staged) = &self.staged {
            return Err(ErrorKind::AlreadyExists.because(format!(
                "keys {} are staged already; once every server has them, run `reckon secrets activate`",
                staged.id
            )));
        }
        self.gateway_hosts = merge_hosts(&self.gateway_hosts, more_gateway_hosts);
        Ok(self
            .staged
            .insert(KeySet::generate(&self.gateway_hosts)?)
            .id)
    }

    /// The second step: signs with the staged keys from now on.
    pub fn activate(&mut self) -> Result<KeyId> {
        let staged = self.staged.take().ok_or_else(|| {
            ErrorKind::InvalidInput.because("no keys are staged; run `reckon secrets rotate` first")
        })?;
        self.former
            .push(std::mem::replace(&mut self.active, staged));
        Ok(self.active.id)
    }

    /// The last step: stops trusting the former keys and all that they signed.
    pub fn retire(&mut self) -> Vec<KeyId> {
        self.former.drain(..).map(|keys| keys.id).collect()
    }

    pub fn keys(&self) -> Vec<(KeyId, KeyState)> {
        let former = self.former.iter().map(|keys| (keys.id, KeyState::Former));
        let staged = self.staged.iter().map(|keys| (keys.id, KeyState::Staged));
        former
            .chain([(self.active.id, KeyState::Active)])
            .chain(staged)
            .collect()
    }

    pub fn gateway_hosts(&self) -> &[String] {
        &self.gateway_hosts
    }

    pub fn revoked_tokens(&self) -> impl Iterator<Item = TokenId> {
        self.revoked_tokens.iter().copied()
    }

    pub fn revoked_users(&self) -> impl Iterator<Item = &str> {
        self.user_epochs.keys().map(String::as_str)
    }

    /// Succeeds if the token is genuine, unrevoked and unexpired.
    pub fn verify(&self, token: &Token) -> Result<()> {
        let claims = &token.claims;
        let keys = self.key_sets().find(|keys| keys.id == claims.key);
        let fault = match keys {
            None => "is another cluster's, or its keys were retired".to_owned(),
            Some(keys) if !token.is_signed_by(keys) => "has a wrong signature".to_owned(),
            _ if self.revoked_tokens.contains(&claims.id)
                || claims.user_epoch < self.user_epoch(&claims.identity.name) =>
            {
                "was revoked".to_owned()
            }
            _ if unix_now() >= claims.expires => {
                format!(
                    "expired at {}",
                    humantime::format_rfc3339_seconds(token.expires())
                )
            }
            _ => return Ok(()),
        };
        Err(ErrorKind::Unauthenticated.because(format!(
            "the token {fault}; get a new one from `reckon token create`"
        )))
    }

    /// The content of `ca.pem`.
    pub fn authorities(&self) -> String {
        self.key_sets()
            .map(|keys| keys.authority.as_str())
            .collect()
    }

    pub(super) fn active(&self) -> &KeySet {
        &self.active
    }

    pub(super) fn key_sets(&self) -> impl Iterator<Item = &KeySet> {
        iter::once(&self.active)
            .chain(&self.staged)
            .chain(&self.former)
    }

    fn user_epoch(&self, name: &str) -> u32 {
        self.user_epochs.get(name).copied().unwrap_or(0)
    }

    fn save(&self, folder: &Path) -> Result<()> {
        let mut bytes = codec::encode(self)?;
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        let lines = bytes
            .chunks(LINE_BYTES)
            .map(|line| BASE64_STANDARD.encode(line) + "\n");
        let text = format!("{HEADING}\n{}", lines.collect::<String>());
        // The keys go last: until they are written, the command can simply be run again.
        let ca = folder.join(Self::CA_FILE);
        write_atomic(&ca, self.authorities())?;
        fs::set_permissions(&ca, Permissions::from_mode(0o644))?;
        let keys = folder.join(Self::KEYS_FILE);
        let replaced = fs::metadata(&keys);
        write_atomic(&keys, text)?;
        // A change made with sudo must not lock the servers out of the file.
        if let Ok(old) = replaced {
            chown(&keys, Some(old.uid()), Some(old.gid()))
                .and_then(|()| fs::set_permissions(&keys, old.permissions()))
                .map_err(|error| {
                    let subject = format!(
                        "saved {}, but cannot give it its former owner",
                        keys.display()
                    );
                    Error::from(error).about(subject)
                })?;
        }
        Ok(())
    }

    pub(super) fn parse(text: &str) -> Result<Self> {
        let body = text.strip_prefix(HEADING).unwrap_or(text);
        let bytes = BASE64_STANDARD.decode(body.replace(char::is_whitespace, ""));
        match bytes.unwrap_or_default().split_last_chunk() {
            Some((body, &checksum)) if xxh3_64(body) == u64::from_le_bytes(checksum) => {
                codec::decode(body)
            }
            _ => Err(ErrorKind::Corrupt
                .because("the file is damaged or cut short; copy it again from another server")),
        }
    }
}

fn merge_hosts(known: &[String], more: &[String]) -> Vec<String> {
    let hosts: BTreeSet<_> = known.iter().chain(more).cloned().collect();
    hosts.into_iter().collect()
}

fn lock(folder: &Path) -> Result<File> {
    let locked = File::open(folder).and_then(|file| file.lock().map(|()| file));
    locked.map_err(|error| Error::from(error).about(folder.display()))
}
