//! A user's signed proof of identity: `rk1_`, then the claims and their HMAC in URL-safe base64.

use std::{
    fmt,
    path::Path,
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use reckonfs_base::{Error, ErrorKind, Result, identity::Identity};
use ring::hmac;
use serde::{Deserialize, Serialize};

use super::{KeyId, keys::KeySet, read_text_file};

const PREFIX: &str = "rk1_";
const ACCESS_KEY_PREFIX: &str = "RK";
const SIGNATURE_BYTES: usize = 32;
/// The end of the year 9999, past which a date cannot be shown.
const LAST_SECOND: u64 = 253_402_300_799;

/// Names a token without giving it away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TokenId(u64);

impl fmt::Display for TokenId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for TokenId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let id = u64::from_str_radix(text, 16)
            .ok()
            .filter(|_| text.len() == 16);
        // The text is not repeated, since it may be the token itself.
        id.map(Self).ok_or_else(|| {
            ErrorKind::InvalidInput
                .because("a token's id is 16 hexadecimal digits; `reckon token show` prints it")
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Claims {
    pub key: KeyId,
    pub id: TokenId,
    /// How often all the user's tokens had been revoked when this one was made.
    pub user_epoch: u32,
    pub expires: u64,
    pub identity: Identity,
}

/// A well-formed token. Only a server can tell whether it is genuine.
#[derive(Clone)]
pub struct Token {
    pub(super) claims: Claims,
    signed: Vec<u8>,
    signature: [u8; SIGNATURE_BYTES],
}

impl Token {
    /// The length of a token's text, which has to fit in an HTTP header.
    pub const MAX_BYTES: usize = 8 << 10;

    pub(super) fn sign(
        keys: &KeySet,
        identity: Identity,
        user_epoch: u32,
        expires: u64,
    ) -> Result<Self> {
        identity.validate()?;
        let claims = Claims {
            key: keys.id,
            id: TokenId(rand::random()),
            user_epoch,
            expires,
            identity,
        };
        let mut bytes = postcard::to_stdvec(&claims)
            .map_err(|error| ErrorKind::Internal.because(error.to_string()))?;
        let signature = hmac::sign(&keys.token_key(), &bytes);
        bytes.extend_from_slice(signature.as_ref());
        let text = spell(&bytes);
        if text.len() > Self::MAX_BYTES {
            return Err(ErrorKind::LimitExceeded.because(format!(
                "the token would be over the limit of {} bytes; give it fewer groups",
                Self::MAX_BYTES
            )));
        }
        text.parse()
    }

    pub fn from_file(path: &Path) -> Result<Self> {
        let token = read_text_file(path)?.parse();
        token.map_err(|error: Error| error.about(path.display()))
    }

    /// The secret text. There is no `Display`, so that it cannot slip into a log.
    pub fn reveal(&self) -> String {
        spell(&[&self.signed[..], &self.signature].concat())
    }

    /// All that the token says, without its proof. It is no secret.
    pub fn public_part(&self) -> &[u8] {
        &self.signed
    }

    /// The public part, as S3 tools take it.
    pub fn access_key(&self) -> String {
        ACCESS_KEY_PREFIX.to_owned() + &BASE64_URL_SAFE_NO_PAD.encode(&self.signed)
    }

    /// The proof, as S3 tools take it. With the access key, it is the whole token.
    pub fn reveal_secret_key(&self) -> String {
        self.signature.map(|byte| format!("{byte:02x}")).concat()
    }

    pub fn public_part_of(access_key: &str) -> Option<Vec<u8>> {
        let encoded = access_key.strip_prefix(ACCESS_KEY_PREFIX)?;
        BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()
    }

    pub fn id_of(access_key: &str) -> Option<TokenId> {
        let claims: Claims = postcard::from_bytes(&Self::public_part_of(access_key)?).ok()?;
        Some(claims.id)
    }

    /// The token with this public part, if `keys` gives the ones that it names.
    pub(super) fn restore<'a>(
        public_part: &[u8],
        mut keys: impl Iterator<Item = &'a KeySet>,
    ) -> Option<Self> {
        let claims: Claims = postcard::from_bytes(public_part).ok()?;
        let keys = keys.find(|keys| keys.id == claims.key)?;
        let signature = hmac::sign(&keys.token_key(), public_part);
        Self::decode(&spell(&[public_part, signature.as_ref()].concat()))
    }

    pub fn id(&self) -> TokenId {
        self.claims.id
    }

    pub fn key(&self) -> KeyId {
        self.claims.key
    }

    pub fn identity(&self) -> &Identity {
        &self.claims.identity
    }

    pub fn expires(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.claims.expires.min(LAST_SECOND))
    }

    pub(super) fn is_signed_by(&self, keys: &KeySet) -> bool {
        hmac::verify(&keys.token_key(), &self.signed, &self.signature).is_ok()
    }

    fn decode(text: &str) -> Option<Self> {
        let encoded = text
            .strip_prefix(PREFIX)
            .filter(|_| text.len() <= Self::MAX_BYTES)?;
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()?;
        let (signed, &signature) = bytes.split_last_chunk()?;
        let (claims, rest) = postcard::take_from_bytes::<Claims>(signed).ok()?;
        (rest.is_empty() && claims.identity.validate().is_ok()).then(|| Self {
            claims,
            signed: signed.to_vec(),
            signature,
        })
    }
}

fn spell(bytes: &[u8]) -> String {
    format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes))
}

impl FromStr for Token {
    type Err = Error;

    /// Ignores what copying adds: white space, line breaks, a byte-order mark and quotes.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.replace(|c: char| c.is_whitespace() || c == '\u{FEFF}', "");
        Self::decode(text.trim_matches(['"', '\''])).ok_or_else(|| {
            ErrorKind::Unauthenticated.because(format!(
                "this is not one whole ReckonFS token, which starts with {PREFIX}; \
                 make one with `reckon token create`"
            ))
        })
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Token({} of {:?})", self.id(), self.identity().name)
    }
}
