//! How a request names its bucket: in its path, or in its host.

use axum::http::{HeaderMap, header::HOST};
use reckonfs_common::{address::Address, path::MAX_NAME_BYTES};
use s3s::{
    S3Result,
    host::{S3Host, VirtualHost},
    validation::NameValidation,
};

/// The longest first.
#[derive(Clone)]
pub(super) struct Domains(Vec<String>);

impl Domains {
    pub fn new(given: &[Address]) -> Self {
        let names = given.iter().map(Address::host).chain(["localhost"]);
        let mut names = Vec::from_iter(names.map(|it| it.trim_end_matches('.').to_lowercase()));
        names.sort_by_key(|name| std::cmp::Reverse(name.len()));
        Self(names)
    }

    pub fn cover(&self, headers: &HeaderMap) -> bool {
        let host = headers.get(HOST).and_then(|it| it.to_str().ok());
        host.and_then(|host| self.subdomain(host)).is_some()
    }

    /// Empty for a domain itself.
    fn subdomain(&self, host: &str) -> Option<String> {
        let name = host.rsplit_once(':').map_or(host, |(name, _)| name);
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        self.0
            .iter()
            .find_map(|domain| match name.strip_suffix(domain)? {
                "" => Some(String::new()),
                rest => rest.strip_suffix('.').map(str::to_owned),
            })
    }
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let bucket = self.subdomain(host).filter(|it| !it.is_empty());
        Ok((bucket.into_iter()).fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}

/// Other protocols make directories under names that S3 would not.
impl NameValidation for Domains {
    fn validate_bucket_name(&self, name: &str) -> bool {
        is_bucket_name(name)
    }
}

/// As far as S3's clients can send it.
pub(super) fn is_bucket_name(name: &str) -> bool {
    let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    name.len() <= MAX_NAME_BYTES && name.bytes().all(is_legal) && !matches!(name, "" | "." | "..")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_below_a_domain_names_a_bucket() {
        let domains = Domains::new(&["s3.localhost".parse().unwrap()]);
        for (host, bucket) in [
            ("logs.localhost:9878", Some("logs")),
            ("a.b.S3.localhost.", Some("a.b")),
            ("s3.localhost:9878", None),
            ("notlocalhost", None),
            ("gateway.example.com", None),
        ] {
            assert_eq!(
                domains.parse_host_header(host).unwrap().bucket(),
                bucket,
                "{host}"
            );
        }
    }
}
