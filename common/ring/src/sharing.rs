//! The settings by which teams share a cluster: where groups come from, who may act as whom, and
//! what is logged.

use std::{fmt, str::FromStr};

use reckonfs_base::{Error, ErrorKind, Result, identity::Identity};
use serde::{Deserialize, Serialize};

/// The rules travel in every cluster map.
const MAX_PROXY_BYTES: usize = 16 << 10;

/// Where metaservers look up a user's groups, besides those that the caller brings.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum GroupSource {
    #[default]
    None,
    Host,
    File(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Audited {
    #[default]
    Off,
    /// With all refusals.
    Changes,
    All,
}

/// Each proxy, with the users and `@groups` that it may act as.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProxyUsers(Vec<(String, Vec<String>)>);

impl ProxyUsers {
    /// The superuser must be named, so that a wildcard does not give the whole cluster away.
    pub fn allow(&self, proxy: &str, user: &Identity, superuser: &str) -> bool {
        let covers = |allowed: &String| match allowed.strip_prefix('@') {
            _ if user.name == superuser => allowed == superuser,
            Some(group) => user.groups.iter().any(|own| own == group),
            None => allowed == "*" || *allowed == user.name,
        };
        let mut rules = self.0.iter().filter(|(name, _)| name == proxy);
        rules.any(|(_, allowed)| allowed.iter().any(covers))
    }

    pub fn names(&self, proxy: &str) -> bool {
        self.0.iter().any(|(name, _)| name == proxy)
    }
}

impl FromStr for ProxyUsers {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let rule = |rule: &str| {
            let (proxy, allowed) = rule.split_once('=')?;
            let allowed = Vec::from_iter(allowed.split(',').map(|it| it.trim().to_owned()));
            let is_name =
                |it: &str| !it.is_empty() && !it.contains(|c: char| c.is_control() || c == '=');
            (is_name(proxy.trim()) && allowed.iter().all(|it| is_name(it)))
                .then(|| (proxy.trim().to_owned(), allowed))
        };
        let rules = text
            .split(';')
            .map(str::trim)
            .filter(|it| !["", "none"].contains(it));
        let rules: Option<_> = rules.map(rule).collect();
        let rules = rules.filter(|_| text.len() <= MAX_PROXY_BYTES);
        rules.map(Self).ok_or_else(|| {
            ErrorKind::InvalidInput
                .because("write rules such as 'hive=ann,@staff;hue=*' in under 16 KiB, or none")
        })
    }
}

impl fmt::Display for ProxyUsers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rules =
            (self.0.iter()).map(|(proxy, allowed)| format!("{proxy}={}", allowed.join(",")));
        match self.0.is_empty() {
            true => f.write_str("none"),
            false => f.write_str(&Vec::from_iter(rules).join(";")),
        }
    }
}

impl FromStr for GroupSource {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim() {
            "none" => Ok(Self::None),
            "host" => Ok(Self::Host),
            path if path.starts_with('/') => Ok(Self::File(path.to_owned())),
            _ => {
                Err(ErrorKind::InvalidInput.because("write none, host, or a file's absolute path"))
            }
        }
    }
}

impl fmt::Display for GroupSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::Host => "host",
            Self::File(path) => path,
        })
    }
}

impl FromStr for Audited {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut all = [Self::Off, Self::Changes, Self::All].into_iter();
        let found = all.find(|it| it.to_string() == text.trim());
        found.ok_or_else(|| ErrorKind::InvalidInput.because("write off, changes or all"))
    }
}

impl fmt::Display for Audited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["off", "changes", "all"][*self as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_acts_only_as_those_listed_and_no_wildcard_covers_the_superuser() {
        let rules: ProxyUsers = " hive = ann, @staff ; hue=*; ops=root;".parse().unwrap();
        assert_eq!(rules.to_string(), "hive=ann,@staff;hue=*;ops=root");
        let allow = |proxy, name: &str, group: &str| {
            let (name, groups) = (name.into(), vec![group.into()]);
            rules.allow(proxy, &Identity { name, groups }, "root")
        };
        assert!(
            allow("hive", "ann", "x") && allow("hive", "bob", "staff") && allow("hue", "bob", "x")
        );
        assert!(
            !allow("hive", "bob", "x")
                && !allow("ann", "bob", "staff")
                && !allow("hive", "@staff", "x")
        );
        assert!(
            !allow("hue", "root", "x")
                && !allow("hive", "root", "staff")
                && allow("ops", "root", "x")
        );
        for bad in ["hive", "hive=", "=ann", "hive=ann hue=bob"] {
            assert!(bad.parse::<ProxyUsers>().is_err(), "{bad}");
        }
    }
}
