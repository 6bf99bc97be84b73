//! Named places where a test can hold a debug build still, to force an order of events.
//!
//! `RECKON_FAILPOINTS` names a folder. A failpoint is on while a file of its name exists there.
//! Release builds ignore the variable.

use std::{path::PathBuf, sync::LazyLock, time::Duration};

const POLL: Duration = Duration::from_millis(5);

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

/// Waits for as long as the failpoint is on.
#[inline]
pub async fn hit(name: &str) {
    if enabled(name) {
        while is_held(name) {
            // Boxed to keep the timer out of every caller's future.
            Box::pin(tokio::time::sleep(POLL)).await;
        }
    }
}

fn is_held(name: &str) -> bool {
    FOLDER
        .as_ref()
        .is_some_and(|folder| folder.join(name).exists())
}
