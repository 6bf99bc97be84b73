//! The commands on names and attributes.
//!
//! A command with several operands goes on after one fails. Start with `list.rs`.

pub mod acl;
pub mod attributes;
mod entry;
pub mod find;
pub mod inspect;
pub mod list;
mod mode;
pub mod quota;
mod targets;
pub mod trash;
pub mod tree;
pub mod xattr;

use anyhow::Result;
use reckonfs_client::ErrorKind;
use reckonfs_common::path::FsPath;

use crate::exit::Failures;

/// Acts on each path in turn, and reports those that fail.
pub async fn for_each_path(
    paths: &[FsPath],
    mut action: impl AsyncFnMut(&FsPath) -> Result<()>,
) -> Result<()> {
    let mut failures = Failures::default();
    for path in paths {
        failures.note(action(path).await)?;
    }
    failures.finish()
}

/// Adds a remedy to errors of one kind.
pub fn advise(kind: ErrorKind, remedy: &str) -> impl Fn(reckonfs_client::Error) -> anyhow::Error {
    move |error| match error.kind() == kind {
        true => kind.because(format!("{error}; {remedy}")).into(),
        false => error.into(),
    }
}
