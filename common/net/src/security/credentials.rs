//! A user's side of security.

use std::{fmt, sync::Arc};

use reckonfs_base::{Result, identity::Identity};
use rustls::ClientConfig;
use serde::{Deserialize, Serialize};

use super::{
    Token, text,
    tls::{self, ClientTls},
};

/// Who a caller says it is, in the handshake.
#[derive(Serialize, Deserialize)]
pub(crate) enum Claim {
    /// Believed only by a cluster without secrets.
    User(Identity),
    Token(String),
    /// Proved by the TLS client certificate.
    Server,
}

/// What a user connects with.
#[derive(Clone)]
pub struct Credentials(Proof, Option<Arc<str>>);

#[derive(Clone)]
enum Proof {
    Name(Arc<Identity>),
    Token(Arc<Token>, Arc<ClientConfig>),
}

impl Credentials {
    /// A bare name, for a cluster without secrets.
    pub fn user(identity: Identity) -> Self {
        Self(Proof::Name(Arc::new(identity)), None)
    }

    /// A token's text, and the content of the cluster's `ca.pem`.
    pub fn token(token: impl AsRef<str>, ca_pem: impl AsRef<[u8]>) -> Result<Self> {
        let config = tls::user_config(&text::decode(ca_pem.as_ref()))?;
        Ok(Self::from_parts(token.as_ref().parse()?, config))
    }

    pub(super) fn from_parts(token: Token, config: Arc<ClientConfig>) -> Self {
        Self(Proof::Token(Arc::new(token), config), None)
    }

    /// The same caller as a proxy for `user`. The metaservers decide whether it may be one.
    pub fn acting_as(self, user: &str) -> Self {
        let other = (user != self.identity().name).then(|| user.into());
        Self(self.0, other)
    }

    pub fn acts_as(&self) -> Option<&str> {
        self.1.as_deref()
    }

    /// Who these credentials say the user is. The servers check it.
    pub fn identity(&self) -> &Identity {
        match &self.0 {
            Proof::Name(identity) => identity,
            Proof::Token(token, _) => token.identity(),
        }
    }

    /// Whose rights the calls have.
    pub fn user_name(&self) -> &str {
        self.acts_as().unwrap_or(&self.identity().name)
    }

    pub fn is_secure(&self) -> bool {
        matches!(self.0, Proof::Token(..))
    }

    pub(crate) fn claim(&self) -> Claim {
        match &self.0 {
            Proof::Name(identity) => Claim::User(Identity::clone(identity)),
            Proof::Token(token, _) => Claim::Token(token.reveal()),
        }
    }

    pub(crate) fn tls(&self) -> Option<ClientTls> {
        match &self.0 {
            Proof::Name(_) => None,
            Proof::Token(token, config) => Some(ClientTls::new(config.clone(), token.key())),
        }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Credentials").field(self.identity()).finish()
    }
}
