//! Wildcards in remote paths, as a shell has them: `*`, `?`, `[a-c]` and `{a,b}`.

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use reckonfs_client::{Client, ErrorKind};
use reckonfs_common::path::FsPath;

const MAX_MATCHES: usize = 1_000_000;
const MAX_ALTERNATIVES: usize = 1024;

/// For one name.
#[derive(Clone, Debug)]
pub struct Wildcard(Vec<Pattern>);

impl Wildcard {
    /// What is not well formed, such as a lone `[`, stands for itself.
    pub fn new(text: &str) -> Self {
        let (mut pending, mut patterns) = (vec![text.to_owned()], Vec::new());
        while let Some(mut text) = pending.pop() {
            let has_room = pending.len() + patterns.len() < MAX_ALTERNATIVES;
            if let Some((before, choices, after)) = braces(&text).filter(|_| has_room) {
                pending.extend(choices.split(',').map(|it| format!("{before}{it}{after}")));
                continue;
            }
            while text.contains("**") {
                text = text.replace("**", "*");
            }
            patterns.extend(Pattern::new(&text).or_else(|_| Pattern::new(&Pattern::escape(&text))));
        }
        Self(patterns)
    }

    pub fn matches(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| pattern.matches(name))
    }

    /// A leading dot must be typed, so that `rm -r /user/ann/*` spares the trash.
    fn matches_as_in_shell(&self, name: &str) -> bool {
        let options = MatchOptions {
            require_literal_leading_dot: true,
            ..MatchOptions::new()
        };
        self.0
            .iter()
            .any(|pattern| pattern.matches_with(name, options))
    }
}

/// The text before, in and after the first braces that close, if they hold a comma.
fn braces(text: &str) -> Option<(&str, &str, &str)> {
    let (head, after) = text.split_once('}')?;
    let (before, choices) = head.rsplit_once('{')?;
    choices.contains(',').then_some((before, choices, after))
}

fn has_wildcard(text: &str) -> bool {
    text.contains(['*', '?', '[', '{'])
}

fn is_absent(error: &reckonfs_client::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

async fn exists(client: &Client, path: &FsPath) -> Result<bool> {
    match client.stat(path).await {
        Err(error) if is_absent(&error) => Ok(false),
        found => Ok(found.map(|_| true)?),
    }
}

/// Each path's matches in order. A name that exists as typed wins, and a path without a match stays.
pub async fn expand(client: &Client, typed: &[FsPath]) -> Result<Vec<FsPath>> {
    let mut paths = Vec::new();
    for path in typed {
        let found = match has_wildcard(path.as_str()) {
            true => matches(client, path).await?,
            false => Vec::new(),
        };
        paths.extend(found.is_empty().then(|| path.clone()));
        paths.extend(found);
    }
    Ok(paths)
}

async fn matches(client: &Client, typed: &FsPath) -> Result<Vec<FsPath>> {
    let mut found = vec![FsPath::root()];
    for (depth, name) in (1..).zip(typed.names()) {
        let wildcard = Wildcard::new(name);
        for directory in std::mem::take(&mut found) {
            let as_typed = directory.join(name)?;
            let is_there = match exists(client, &as_typed).await {
                // The command itself reports that, and goes on with its other operands.
                Err(error) if is_denial(&error) => return Ok(Vec::new()),
                is_there => is_there?,
            };
            if is_there {
                found.push(as_typed);
            } else if has_wildcard(name) {
                let mut entries = client.list(&directory);
                while let Some(entry) = entries
                    .try_next()
                    .await
                    .or_else(|it| if is_absent(&it) { Ok(None) } else { Err(it) })?
                {
                    if (depth == typed.depth() || entry.is_dir())
                        && wildcard.matches_as_in_shell(entry.name())
                    {
                        found.push(directory.join(entry.name())?);
                    }
                    ensure!(
                        found.len() <= MAX_MATCHES,
                        "{typed} matches over {MAX_MATCHES} paths; narrow it"
                    );
                }
            }
        }
    }
    Ok(found)
}

fn is_denial(error: &anyhow::Error) -> bool {
    error.downcast_ref().map(reckonfs_client::Error::kind) == Some(ErrorKind::PermissionDenied)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_matches_as_in_a_shell() {
        let names = ["a.csv", "é.csv", "b.json", ".a.csv", "[", "{a}", "ab.csv"];
        for (text, expected) in [
            ("*.csv", "a.csv é.csv ab.csv"),
            ("?.csv", "a.csv é.csv"),
            ("[!a]**.{csv,js{on,x}}", "é.csv b.json"),
            (".*", ".a.csv"),
            ("[", "["),
            ("{a}", "{a}"),
        ] {
            let wildcard = Wildcard::new(text);
            let found = names
                .into_iter()
                .filter(|it| wildcard.matches_as_in_shell(it));
            assert_eq!(Vec::from_iter(found).join(" "), expected, "{text}");
        }
        assert!(Wildcard::new(&"{a,b}".repeat(50)).0.len() < 2 * MAX_ALTERNATIVES);
    }
}
