//! A server's side of security.

use std::{fmt, path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use reckonfs_base::{
    Error, ErrorKind, Result, address::Address, codec, identity::Identity, ids::BlockId,
};
use ring::hmac;

use super::{
    Access, Capability, Claim, Credentials, Edition, Principal, Token,
    capability::Grant,
    keyring::{Keyring, Loaded, RECHECK},
    tls::ClientTls,
    unix_now,
};
use crate::resolve::is_loopback;

/// Longer than what a capability signs, so that neither signature passes for the other.
const SIGNED_PREFIX: &[u8] = b"a message between servers: ";

/// The checks that a server makes. Without secrets it believes every caller.
#[derive(Clone)]
pub struct Security(Option<Arc<Keyring>>);

/// A caller that was let in, and on what grounds.
pub(crate) struct Admission {
    pub principal: Principal,
    grounds: Grounds,
}

enum Grounds {
    Trust,
    Token(Token),
    Certificate(Vec<u8>),
}

impl Security {
    pub fn insecure() -> Self {
        Self(None)
    }

    /// Reads a secrets folder, and follows its changes for as long as any clone lives.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(Some(Keyring::follow(folder.as_ref().to_owned())?)))
    }

    /// Applies the safe default to a server's flags: with neither, it may listen on loopback only.
    pub async fn from_flags(
        secrets: Option<&Path>,
        insecure: bool,
        listen: &[Address],
    ) -> Result<Self> {
        if let Some(folder) = secrets {
            return Self::load(folder);
        }
        for address in listen.iter().filter(|_| !insecure) {
            if !is_loopback(address).await? {
                return Err(ErrorKind::InvalidInput.because(format!(
                    "refusing to listen on {address}, where anyone could read and change every file; \
                     pass --secrets DIR (made by `reckon secrets init DIR`), or --insecure on a trusted network"
                )));
            }
        }
        Ok(Self::insecure())
    }

    pub fn is_secure(&self) -> bool {
        self.0.is_some()
    }

    fn loaded(&self) -> Option<arc_swap::Guard<Arc<Loaded>>> {
        self.0.as_ref().map(|keyring| keyring.loaded.load())
    }

    pub fn edition(&self) -> Edition {
        self.loaded()
            .map(|it| it.secrets.edition())
            .unwrap_or_default()
    }

    /// The secrets, for a server that has `known` and should have these.
    pub fn news_since(&self, known: Edition) -> Result<Option<Bytes>> {
        let loaded = self.loaded().ok_or_else(takes_no_tokens)?;
        Ok(loaded.secrets.news_since(known)?.map(Bytes::from))
    }

    /// Takes what is new in another server's secrets. They are in force even if they cannot be saved.
    pub async fn adopt(&self, secrets: Bytes) -> Result<()> {
        let keyring = self.0.clone().ok_or_else(takes_no_tokens)?;
        let adopted = tokio::task::spawn_blocking(move || keyring.adopt(codec::decode(&secrets)?));
        adopted.await.map_err(std::io::Error::from)?
    }

    /// A fresh capability to read, for a reader whose file may no longer be at its path.
    pub fn renew(&self, block: BlockId, held: &Capability) -> Option<Capability> {
        let (loaded, grant) = (self.loaded()?, held.0.as_ref()?);
        let (_, key) = (loaded.capability_keys.iter()).find(|(id, _)| *id == grant.key)?;
        let is_recent = unix_now()
            < grant
                .expires
                .saturating_add(Capability::RENEWABLE_FOR.as_secs());
        (is_recent && grant.covers(key, block, Access::Read))
            .then(|| self.grant(block, Access::Read))
    }

    /// Lets the holder do one thing to one block, for [`Capability::LIFETIME`].
    pub fn grant(&self, block: BlockId, access: Access) -> Capability {
        Capability(self.loaded().map(|loaded| {
            let expires = unix_now() + Capability::LIFETIME.as_secs();
            let id = loaded.secrets.active().id;
            Grant::sign(id, &loaded.active_capability_key, block, access, expires)
        }))
    }

    /// Succeeds if the caller is a server or holds the right capability.
    ///
    /// The error is `Unauthenticated` if a fresh capability would do, and otherwise `PermissionDenied`.
    pub fn check(
        &self,
        caller: &Principal,
        capability: &Capability,
        block: BlockId,
        access: Access,
    ) -> Result<()> {
        let (Some(loaded), Principal::User(_)) = (self.loaded(), caller) else {
            return Ok(());
        };
        let denied = || {
            ErrorKind::PermissionDenied
                .because(format!("no {access:?} capability for block {block}"))
        };
        let stale = || {
            ErrorKind::Unauthenticated.because(format!(
                "the capability for block {block} is out of date; open the file again, \
                 and check that the servers' clocks and secrets agree"
            ))
        };
        let grant = capability.0.as_ref().ok_or_else(denied)?;
        let key = loaded
            .capability_keys
            .iter()
            .find(|(id, _)| *id == grant.key);
        let (_, key) = key.ok_or_else(stale)?;
        if !grant.covers(key, block, access) {
            return Err(denied());
        }
        if unix_now() >= grant.expires {
            return Err(stale());
        }
        Ok(())
    }

    /// Checks a token that came over HTTP, and returns credentials that act as its user.
    pub fn authenticate(&self, token: &str) -> Result<Credentials> {
        let loaded = self.loaded().ok_or_else(takes_no_tokens)?;
        let token = token.parse()?;
        loaded.secrets.verify(&token)?;
        Ok(Credentials::from_parts(token, loaded.tls.as_user.clone()))
    }

    /// Credentials with which this server acts as a user, for `lifetime` at least.
    pub fn act_as(&self, identity: Identity, lifetime: Duration) -> Result<Credentials> {
        let Some(loaded) = self.loaded() else {
            return Ok(Credentials::user(identity));
        };
        let token = loaded.secrets.issue_token(identity, lifetime)?;
        Ok(Credentials::from_parts(token, loaded.tls.as_user.clone()))
    }

    pub fn issue_token(&self, identity: Identity, lifetime: Duration) -> Result<Token> {
        let loaded = self.loaded().ok_or_else(takes_no_tokens)?;
        loaded.secrets.issue_token(identity, lifetime)
    }

    /// The secret text of the token with this public part, for a protocol in which the caller
    /// proves that it knows the text. Anyone can make up a public part.
    pub fn restore_token(&self, public_part: &[u8]) -> Result<String> {
        let loaded = self.loaded().ok_or_else(takes_no_tokens)?;
        let token = Token::restore(public_part, loaded.secrets.key_sets());
        let unknown = "the token is another cluster's, or its keys were retired; \
                       get a new one from `reckon token create`";
        let token = token.ok_or_else(|| ErrorKind::Unauthenticated.because(unknown))?;
        Ok(token.reveal())
    }

    /// Proves to any server that a server wrote `message`. It is empty without secrets.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        let sign = |key| hmac::sign(key, &[SIGNED_PREFIX, message].concat());
        match self.loaded() {
            Some(loaded) => sign(&loaded.active_capability_key).as_ref().to_vec(),
            None => Vec::new(),
        }
    }

    pub fn is_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        self.loaded().is_none_or(|loaded| {
            let message = [SIGNED_PREFIX, message].concat();
            let mut keys = loaded.capability_keys.iter();
            keys.any(|(_, key)| hmac::verify(key, &message, signature).is_ok())
        })
    }

    /// The gateway's TLS settings. Ask for each connection, since rotation changes them.
    pub fn https(&self) -> Option<tokio_rustls::TlsAcceptor> {
        self.loaded().map(|loaded| loaded.tls.https.clone().into())
    }

    pub(crate) fn server_tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        self.loaded().map(|loaded| loaded.tls.accept.clone())
    }

    pub(crate) fn peer_tls(&self) -> Option<ClientTls> {
        let loaded = self.loaded()?;
        Some(ClientTls::new(
            loaded.tls.as_server.clone(),
            loaded.secrets.active().id,
        ))
    }

    /// Decides who a caller is. `certificate` is one whose key the caller has proved to hold.
    pub(crate) fn admit(
        &self,
        claim: &Claim,
        encrypted: bool,
        certificate: Option<&[u8]>,
    ) -> Result<Admission> {
        let user = |identity: &Identity| Principal::User(Arc::new(identity.clone()));
        let (principal, grounds) = match (self.is_secure(), claim, certificate) {
            (false, Claim::Server, _) => (Principal::Server, Grounds::Trust),
            (false, Claim::User(identity), _) => {
                identity.validate()?;
                (user(identity), Grounds::Trust)
            }
            (false, Claim::Token(_), _) => return Err(takes_no_tokens()),
            (true, Claim::Server, Some(certificate)) => (
                Principal::Server,
                Grounds::Certificate(certificate.to_vec()),
            ),
            (true, Claim::Server, None) => {
                return Err(ErrorKind::Unauthenticated
                    .because("this cluster's servers must prove themselves; pass --secrets DIR"));
            }
            (true, Claim::Token(text), _) if encrypted => {
                let token: Token = text.parse()?;
                (user(token.identity()), Grounds::Token(token))
            }
            (true, ..) => {
                return Err(ErrorKind::Unauthenticated.because(
                    "this cluster needs a token; pass --token-file FILE and --ca ca.pem",
                ));
            }
        };
        self.examine(&grounds)?;
        Ok(Admission { principal, grounds })
    }

    /// Waits until the caller would no longer be let in, and says why.
    pub(crate) async fn lapsed(&self, admission: &Admission) -> Error {
        if !self.is_secure() {
            return std::future::pending().await;
        }
        loop {
            tokio::time::sleep(RECHECK).await;
            if let Err(error) = self.examine(&admission.grounds) {
                return error;
            }
        }
    }

    fn examine(&self, grounds: &Grounds) -> Result<()> {
        match (self.loaded(), grounds) {
            (None, _) => Ok(()),
            (Some(loaded), Grounds::Token(token)) => loaded.secrets.verify(token),
            (Some(loaded), Grounds::Certificate(shown))
                if loaded
                    .secrets
                    .key_sets()
                    .any(|keys| keys.server.certificate == *shown) =>
            {
                Ok(())
            }
            _ => Err(ErrorKind::Unauthenticated
                .because("the calling server's keys are not trusted; give it the current secrets")),
        }
    }
}

impl fmt::Debug for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_secure() {
            "Secure"
        } else {
            "Insecure"
        })
    }
}

fn takes_no_tokens() -> Error {
    ErrorKind::Unauthenticated.because("this cluster runs without --secrets, and takes no tokens")
}
