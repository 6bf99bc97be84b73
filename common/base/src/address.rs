//! Server addresses as people type them.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    str::FromStr,
    sync::Arc,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Error, ErrorKind, Result};

const MAX_HOST_BYTES: usize = 253;

/// A host and a port. A name is resolved at each connect, so a server may change its IP address.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    host: Arc<str>,
    port: u16,
}

impl Address {
    pub const DEFAULT_PORT: u16 = 7400;

    /// Parses addresses separated by commas or white space, dropping repeats.
    pub fn parse_list(text: &str) -> Result<Vec<Self>> {
        let mut addresses = Vec::new();
        let items = text.split(|c: char| c == ',' || c.is_whitespace());
        for item in items.filter(|item| !item.is_empty()) {
            let address = item.parse()?;
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        if addresses.is_empty() {
            return Err(ErrorKind::InvalidInput
                .because("the address list is empty; write HOST:PORT, with commas between"));
        }
        Ok(addresses)
    }

    /// Parses an address whose port, if left out, is `default_port`.
    pub fn parse_with_port(text: &str, default_port: u16) -> Result<Self> {
        let text = text.trim();
        let invalid = |why: &str| {
            ErrorKind::InvalidInput.because(format!("{text:.300?} is not an address: {why}"))
        };
        if text.contains("://") {
            return Err(invalid("write HOST:PORT, with no scheme"));
        }
        let (host, port) = match text.rsplit_once(':') {
            Some(_) if text.ends_with(']') || text.parse::<Ipv6Addr>().is_ok() => (text, None),
            Some((host, _)) if host.contains(':') && !host.starts_with('[') => {
                return Err(invalid("write HOST:PORT, or [IPV6]:PORT"));
            }
            Some((host, port)) => (host, Some(port)),
            None => (text, None),
        };
        let port = port
            .map_or(Ok(default_port), str::parse)
            .map_err(|_| invalid("the port must be a number up to 65535"))?;
        let host = canonical_host(host)
            .ok_or_else(|| invalid("the host must be a name or an IP address"))?;
        let host = host.into();
        Ok(Self { host, port })
    }

    /// The name or IP address, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn with_port(&self, port: u16) -> Self {
        let host = self.host.clone();
        Self { host, port }
    }

    /// Whether this is `0.0.0.0` or `::`, which can be listened on but not advertised.
    pub fn is_unspecified(&self) -> bool {
        self.host
            .parse()
            .is_ok_and(|ip: IpAddr| ip.is_unspecified())
    }
}

fn canonical_host(host: &str) -> Option<String> {
    if let Some(bracketed) = host.strip_prefix('[') {
        let ip: Ipv6Addr = bracketed.strip_suffix(']')?.parse().ok()?;
        return Some(ip.to_string());
    }
    if let Ok(ip) = host.parse::<IpAddr>() {
        return Some(ip.to_string());
    }
    let legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    // The resolver would read a bare port, or a mistyped IP address, as some other IP address.
    let numeric = host
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.');
    (!numeric && host.len() <= MAX_HOST_BYTES && host.bytes().all(legal))
        .then(|| host.to_ascii_lowercase())
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse_with_port(text, Self::DEFAULT_PORT)
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        let host = socket.ip().to_string().into();
        let port = socket.port();
        Self { host, port }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            f.pad(&format!("[{host}]:{port}"))
        } else {
            f.pad(&format!("{host}:{port}"))
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_forms_are_understood() {
        let list =
            Address::parse_list(" Meta-1 , 10.0.0.1:80,[::1]:9 ::1\t[0::2],meta-1:7400,\r\n");
        let shown: Vec<_> = list.unwrap().iter().map(Address::to_string).collect();
        let expected = "meta-1:7400 10.0.0.1:80 [::1]:9 [::1]:7400 [::2]:7400";
        assert_eq!(shown.join(" "), expected);
    }

    #[test]
    fn mistakes_are_refused() {
        let mistakes = ", 7400 :7400 a: a:65536 a:b:1 http://a:1 [a]:1 [::1 10.0.1 a/b 1.2.3.400";
        for text in mistakes.split(' ') {
            let error = Address::parse_list(text).expect_err(text);
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
        }
    }
}
