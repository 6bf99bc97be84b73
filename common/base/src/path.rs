//! Paths in the file system. Names are exact UTF-8 bytes, and are never normalised.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, Result};

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_PATH_BYTES: usize = 8000;
pub const MAX_DEPTH: usize = 1000;

/// A checked, absolute path with no doubled or trailing slash.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct FsPath(String);

impl FsPath {
    pub fn root() -> Self {
        Self("/".to_owned())
    }

    /// Checks a path as typed. Doubled and trailing slashes are dropped.
    pub fn parse(text: &str) -> Result<Self> {
        Self::try_from(text.to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.len() == 1
    }

    /// The names from the top down; none for the root.
    pub fn names(&self) -> impl DoubleEndedIterator<Item = &str> + Clone {
        self.0[1..].split_terminator('/')
    }

    /// The last name; empty for the root.
    pub fn name(&self) -> &str {
        self.names().next_back().unwrap_or_default()
    }

    pub fn depth(&self) -> usize {
        self.names().count()
    }

    /// The ancestor that has `depth` names, or the whole path if it has no more.
    pub fn prefix(&self, depth: usize) -> &str {
        let end: usize = self.names().take(depth).map(|name| name.len() + 1).sum();
        &self.0[..end.max(1)]
    }

    pub fn parent(&self) -> Option<Self> {
        let depth = self.depth().checked_sub(1)?;
        Some(Self(self.prefix(depth).to_owned()))
    }

    /// The path of `relative`, one name or several, below this one.
    pub fn join(&self, relative: &str) -> Result<Self> {
        Self::try_from(format!("{self}/{relative}"))
    }

    /// Whether this is `ancestor` or lies below it.
    pub fn starts_with(&self, ancestor: &Self) -> bool {
        self.prefix(ancestor.depth()) == ancestor.0
    }
}

fn fault(text: &str) -> Option<String> {
    if !text.starts_with('/') {
        return Some("a path must start with /".to_owned());
    }
    if text.len() > MAX_PATH_BYTES {
        return Some(format!("a path may have at most {MAX_PATH_BYTES} bytes"));
    }
    text[1..].split('/').enumerate().find_map(|(above, name)| {
        if above >= MAX_DEPTH {
            Some(format!("a path may have at most {MAX_DEPTH} levels"))
        } else if name.len() > MAX_NAME_BYTES {
            Some(format!("a name may have at most {MAX_NAME_BYTES} bytes"))
        } else if name == "." || name == ".." {
            Some(format!("\"{name}\" is not a name; give the full path"))
        } else if name.contains('\0') {
            Some("a name may not contain a NUL byte".to_owned())
        } else {
            None
        }
    })
}

impl TryFrom<String> for FsPath {
    type Error = Error;

    fn try_from(mut text: String) -> Result<Self> {
        while text.contains("//") {
            text = text.replace("//", "/");
        }
        if text.len() > 1 && text.ends_with('/') {
            text.pop();
        }
        let Some(fault) = fault(&text) else {
            return Ok(Self(text));
        };
        let mut shown: String = text.chars().take(80).collect();
        if shown.len() < text.len() {
            shown.push_str("...");
        }
        Err(ErrorKind::InvalidPath.because(format!("invalid path {shown:?}: {fault}")))
    }
}

impl FromStr for FsPath {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

impl AsRef<str> for FsPath {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for FsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spare_slashes_are_dropped_and_names_kept_exact() {
        let path = FsPath::parse("//a b///e\u{301}+%#?&;=:/").unwrap();
        assert_eq!(path.as_str(), "/a b/e\u{301}+%#?&;=:");
        assert_eq!(path.parent().unwrap().as_str(), "/a b");
        assert_eq!((path.prefix(0), path.depth()), ("/", 2));
        assert!(FsPath::parse("///").unwrap().is_root());
        assert_eq!(FsPath::root().parent(), None);
    }

    #[test]
    fn an_ancestor_is_a_whole_number_of_names() {
        let path = |text| FsPath::parse(text).unwrap();
        assert!(path("/a/b").starts_with(&path("/a")));
        assert!(path("/a").starts_with(&path("/")));
        assert!(!path("/ab").starts_with(&path("/a")));
    }

    #[test]
    fn each_limit_is_exact_and_named() {
        let longest = "/abcdefghi".repeat(800);
        for (fits, more, limit) in [
            (format!("/{}", "n".repeat(255)), "n", "255 bytes"),
            ("/d".repeat(1000), "/d", "1000 levels"),
            (longest, "j", "8000 bytes"),
        ] {
            assert!(FsPath::parse(&fits).is_ok());
            let error = FsPath::parse(&(fits + more)).unwrap_err();
            assert!(error.to_string().contains(limit), "{error}");
        }
        for bad in ["", "a", "/a/../b", "/.", "/a\0"] {
            let kind = FsPath::parse(bad).unwrap_err().kind();
            assert_eq!(kind, ErrorKind::InvalidPath);
        }
    }
}
