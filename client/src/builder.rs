//! How a client is set up.

use std::time::Duration;

use reckonfs_common::{
    ErrorKind, Result,
    address::Address,
    identity::Identity,
    net::{Connector, security::Credentials},
    protocol::routing::MapCache,
};

use crate::client::Client;

/// The settings of a [`Client`] before it connects.
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    meta: String,
    user: Option<String>,
    groups: Vec<String>,
    acts_as: Option<String>,
    token: Option<String>,
    ca: Option<Vec<u8>>,
    timeout: Duration,
}

impl ClientBuilder {
    pub(crate) fn new(meta: &str) -> Self {
        Self {
            meta: meta.to_owned(),
            user: None,
            groups: Vec::new(),
            acts_as: None,
            token: None,
            ca: None,
            timeout: Duration::from_secs(30),
        }
    }

    /// Who to act as on a cluster without security. The default is whoever runs the program.
    pub fn user(mut self, name: impl Into<String>) -> Self {
        self.user = Some(name.into());
        self
    }

    /// The user's groups on a cluster without security. The default is none.
    pub fn groups(mut self, groups: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.groups = groups.into_iter().map(Into::into).collect();
        self
    }

    /// Makes the calls with this other user's rights, if the cluster's `--proxy-users` allows that.
    pub fn acting_as(mut self, user: impl Into<String>) -> Self {
        self.acts_as = Some(user.into());
        self
    }

    /// The token that names the user on a secure cluster. It needs [`ca`](Self::ca) too.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// The content of a secure cluster's `ca.pem`.
    pub fn ca(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca = Some(pem.into());
        self
    }

    /// How long a call keeps trying. The default is 30 s, and more than 100 s counts as 100.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Fetches the cluster's maps from any of the metaservers.
    pub async fn connect(self) -> Result<Client> {
        let seeds = Address::parse_list(&self.meta)?;
        let mut credentials = match (self.token, self.ca) {
            (Some(token), Some(ca)) => Credentials::token(token, ca)?,
            (None, None) => Credentials::user(Identity {
                name: self
                    .user
                    .unwrap_or_else(reckonfs_common::net::security::current_user),
                groups: self.groups,
            }),
            _ => {
                let message = "a secure cluster needs both a token and its ca.pem; give the other";
                return Err(ErrorKind::InvalidInput.because(message));
            }
        };
        if let Some(user) = &self.acts_as {
            credentials = credentials.acting_as(user);
        }
        let map_cache = MapCache::connect(seeds, Connector::for_user(credentials.clone())).await?;
        Ok(Client::new(map_cache, credentials, self.timeout))
    }
}

impl Client {
    /// Connects with the defaults. `meta` lists one or more metaservers, as `host:port,host:port`.
    pub async fn connect(meta: &str) -> Result<Self> {
        Self::builder(meta).connect().await
    }

    /// Starts on a client with another user, a token or another timeout.
    pub fn builder(meta: &str) -> ClientBuilder {
        ClientBuilder::new(meta)
    }
}
