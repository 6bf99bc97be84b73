//! Named places where a test can switch a debug build's behaviour.
//!
//! `RECKON_FAILPOINTS` names a folder. A failpoint is on while a file of its name exists there.
//! Release builds ignore the variable.

use std::{path::PathBuf, sync::LazyLock};

static FOLDER: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("RECKON_FAILPOINTS").map(PathBuf::from));

/// Whether the failpoint is on. If so, creates `<name>.reached` for the test to see.
#[inline]
pub fn enabled(name: &str) -> bool {
    if !cfg!(debug_assertions) {
        return false;
    }
    let Some(folder) = FOLDER.as_ref().filter(|folder| folder.join(name).exists()) else {
        return false;
    };
    if let Err(error) = std::fs::write(folder.join(format!("{name}.reached")), []) {
        tracing::warn!(name, %error, "cannot mark a failpoint as reached");
    }
    true
}

pub fn is_held(name: &str) -> bool {
    FOLDER
        .as_ref()
        .is_some_and(|folder| folder.join(name).exists())
}
