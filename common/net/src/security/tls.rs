//! The rustls configurations of users, servers and the gateway.

use std::{
    fmt,
    net::Ipv4Addr,
    sync::{Arc, LazyLock},
};

use reckonfs_base::{Error, ErrorKind, Result};
use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, ServerConfig,
    client::WantsClientCert,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, pem::PemObject},
    server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};

use super::{
    KeyId, Secrets,
    keys::{Certified, SERVER_DOMAIN},
};

static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, but is small and links statically"
    )]
    let mut provider = rustls::crypto::ring::default_provider();
    // The fastest suite goes first, since every byte of every block passes through it.
    let fastest = rustls::CipherSuite::TLS13_AES_128_GCM_SHA256;
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != fastest);
    Arc::new(provider)
});

/// How to open one TLS connection.
pub(crate) struct ClientTls {
    pub config: Arc<ClientConfig>,
    pub name: ServerName<'static>,
}

impl ClientTls {
    /// Asks for the certificate of one key set, so a token and its `ca.pem` outlast a rotation.
    pub(super) fn new(config: Arc<ClientConfig>, key: KeyId) -> Self {
        let name = ServerName::try_from(server_name(key));
        // The name is always well formed. No certificate would match the fallback.
        let name = name.unwrap_or_else(|_| Ipv4Addr::UNSPECIFIED.into());
        Self { config, name }
    }
}

fn server_name(key: KeyId) -> String {
    format!("k{key}.{SERVER_DOMAIN}")
}

/// Everything that a server derives from its secrets.
pub(super) struct ServerTls {
    pub accept: Arc<ServerConfig>,
    pub https: Arc<ServerConfig>,
    pub as_server: Arc<ClientConfig>,
    pub as_user: Arc<ClientConfig>,
}

impl ServerTls {
    pub fn new(secrets: &Secrets) -> Result<Self> {
        let roots = roots(&secrets.authorities())?;
        let active = secrets.active();
        let own = certified_key(&active.server)?;
        let by_name = secrets
            .key_sets()
            .map(|keys| Ok((server_name(keys.id), certified_key(&keys.server)?)));
        let certificates = Certificates {
            by_name: by_name.collect::<Result<_>>()?,
            fallback: own.clone(),
        };
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), PROVIDER.clone())
            .allow_unauthenticated()
            .build()
            .map_err(unusable)?;
        let mut accept = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(unusable)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(certificates));
        // Tickets would make an idle pooled connection look readable, and so broken.
        accept.send_tls13_tickets = 0;
        let gateway = SingleCertAndKey::from(certified_key(&active.gateway)?);
        let https = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(gateway));
        let own = Arc::new(SingleCertAndKey::from(own));
        Ok(Self {
            accept: Arc::new(accept),
            https: Arc::new(https),
            as_server: Arc::new(trusting(roots.clone())?.with_client_cert_resolver(own)),
            as_user: Arc::new(trusting(roots)?.with_no_client_auth()),
        })
    }
}

pub(super) fn user_config(ca_pem: &str) -> Result<Arc<ClientConfig>> {
    Ok(Arc::new(trusting(roots(ca_pem)?)?.with_no_client_auth()))
}

fn trusting(roots: Arc<RootCertStore>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone());
    let builder = builder
        .with_protocol_versions(&[&TLS13])
        .map_err(unusable)?;
    Ok(builder.with_root_certificates(roots))
}

fn roots(pem: &str) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    let all_good = CertificateDer::pem_slice_iter(pem.as_bytes())
        .all(|certificate| certificate.is_ok_and(|certificate| roots.add(certificate).is_ok()));
    if !all_good || roots.is_empty() {
        return Err(ErrorKind::InvalidInput.because(
            "this is not a certificate in PEM form; use the ca.pem from the cluster's secrets folder",
        ));
    }
    Ok(Arc::new(roots))
}

fn certified_key(certified: &Certified) -> Result<Arc<CertifiedKey>> {
    let chain = vec![certified.certificate.clone().into()];
    let key = PrivatePkcs8KeyDer::from(certified.key.clone()).into();
    let certified = CertifiedKey::from_der(chain, key, &PROVIDER).map_err(unusable)?;
    Ok(Arc::new(certified))
}

fn unusable(error: impl fmt::Display) -> Error {
    ErrorKind::Corrupt.because(format!("the keys cannot be used for TLS: {error}"))
}

#[derive(Debug)]
struct Certificates {
    by_name: Vec<(String, Arc<CertifiedKey>)>,
    fallback: Arc<CertifiedKey>,
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let asked = hello.server_name();
        let named = self
            .by_name
            .iter()
            .find(|(name, _)| Some(name.as_str()) == asked);
        Some(named.map_or(&self.fallback, |(_, key)| key).clone())
    }
}
