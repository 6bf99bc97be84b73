//! Who a caller is, in a form that a block token can carry to another server.

use std::sync::Arc;

use reckonfs_common::{
    Result,
    identity::Identity,
    net::{
        seats::{Seat, Seats},
        security::{Credentials, Principal, Security},
    },
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Bearer {
    pub proof: Proof,
    /// For a proxy user.
    pub acts_as: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Proof {
    /// In a cluster without secrets.
    Name(String),
    /// A token's public part. Whoever makes this has seen proof of the rest.
    Token(Vec<u8>),
}

impl Bearer {
    pub fn credentials(&self, security: &Security) -> Result<(String, Credentials)> {
        let (key, own) = self.proof.credentials(security)?;
        Ok((
            key,
            self.acts_as
                .as_deref()
                .into_iter()
                .fold(own, Credentials::acting_as),
        ))
    }
}

impl Proof {
    /// Fails once the token has run out or is revoked. The text is the key of the user's client.
    pub fn credentials(&self, security: &Security) -> Result<(String, Credentials)> {
        match self {
            Self::Name(name) => {
                let identity = Identity {
                    name: name.clone(),
                    groups: Vec::new(),
                };
                identity.validate()?;
                Ok((name.clone(), Credentials::user(identity)))
            }
            Self::Token(public_part) => {
                let token = security.restore_token(public_part)?;
                let credentials = security.authenticate(&token)?;
                Ok((token, credentials))
            }
        }
    }
}

pub(super) fn take_seat(seats: &Seats, credentials: &Credentials) -> Result<Seat> {
    seats.take(&Principal::User(Arc::new(credentials.identity().clone())))
}
