//! One set of a cluster's keys. Rotation replaces a whole set.

use std::fmt;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};
use reckonfs_base::{ErrorKind, Result};
use ring::{
    hmac,
    rand::{SecureRandom, SystemRandom},
};
use serde::{Deserialize, Serialize};

/// Servers are known by their certificate, not their address, so all share names in this domain.
pub(super) const SERVER_DOMAIN: &str = "server.reckonfs.invalid";

/// Names a set of keys. It is random, so another cluster's is never mistaken for one of ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyId(#[serde(with = "postcard::fixint::le")] pub(super) u32);

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// A certificate and its private key, both in DER.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Certified {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct KeySet {
    pub id: KeyId,
    /// In PEM. Its private key is thrown away once the two certificates below are signed.
    pub authority: String,
    pub server: Certified,
    /// For HTTPS, where clients check the host's name.
    pub gateway: Certified,
    token_secret: [u8; 32],
    capability_secret: [u8; 32],
}

impl KeySet {
    pub fn generate(gateway_hosts: &[String]) -> Result<Self> {
        let id = KeyId(u32::from_le_bytes(random_bytes()?));
        let (authority, server, gateway) = certificates(id, gateway_hosts).map_err(|error| {
            ErrorKind::InvalidInput.because(format!("cannot make the certificates: {error}"))
        })?;
        Ok(Self {
            id,
            authority,
            server,
            gateway,
            token_secret: random_bytes()?,
            capability_secret: random_bytes()?,
        })
    }

    pub fn token_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &self.token_secret)
    }

    pub fn capability_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &self.capability_secret)
    }
}

fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let filled = SystemRandom::new().fill(&mut bytes);
    filled.map_err(|_| ErrorKind::Io.because("the system gives no random numbers"))?;
    Ok(bytes)
}

/// The certificates keep rcgen's dates, 1975 to 4096: rotation ends them, and no wrong clock can.
fn certificates(
    id: KeyId,
    gateway_hosts: &[String],
) -> Result<(String, Certified, Certified), rcgen::Error> {
    use ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};

    let named = |role: &str, hosts: Vec<String>| {
        let mut params = CertificateParams::new(hosts)?;
        params
            .distinguished_name
            .push(DnType::CommonName, format!("ReckonFS {role} {id}"));
        Ok::<_, rcgen::Error>(params)
    };
    let mut params = named("authority", Vec::new())?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;
    let issue = |role, hosts, purposes| {
        let key = KeyPair::generate()?;
        let mut params = named(role, hosts)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = purposes;
        params.use_authority_key_identifier_extension = true;
        Ok::<_, rcgen::Error>(Certified {
            certificate: params.signed_by(&key, &authority)?.der().to_vec(),
            key: key.serialize_der(),
        })
    };
    let server_names = vec![format!("*.{SERVER_DOMAIN}")];
    let server = issue("server", server_names, vec![ServerAuth, ClientAuth])?;
    let gateway = issue("gateway", gateway_hosts.to_vec(), vec![ServerAuth])?;
    Ok((authority.pem(), server, gateway))
}
