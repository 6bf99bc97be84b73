//! Looks up users' groups, in a file or on the host.

use std::{
    collections::HashMap,
    process::Stdio,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reckonfs_common::{ErrorKind, Result, identity::Identity, ring::sharing::GroupSource};
use tokio::{process::Command, sync::Semaphore, time::timeout};

/// A file is cheap to read. The host may ask a directory service.
const FILE_LIFETIME: Duration = Duration::from_secs(2);
const HOST_LIFETIME: Duration = Duration::from_secs(30);
const HOST_PATIENCE: Duration = Duration::from_secs(5);
const LOOKUPS_AT_ONCE: usize = 4;
const MOST_USERS: usize = 16_384;

pub struct Groups {
    known: Mutex<(GroupSource, HashMap<String, Found>)>,
    lookups: Semaphore,
}

type Found = (Instant, Arc<[String]>);

impl Default for Groups {
    fn default() -> Self {
        Self {
            known: Mutex::default(),
            lookups: Semaphore::new(LOOKUPS_AT_ONCE),
        }
    }
}

impl Groups {
    /// A lookup that fails gives no guess, since an ACL may deny a group what others have.
    pub async fn of(&self, user: &str, source: &GroupSource) -> Result<Arc<[String]>> {
        let lifetime = match source {
            GroupSource::None => return Ok(Arc::default()),
            GroupSource::Host => HOST_LIFETIME,
            GroupSource::File(_) => FILE_LIFETIME,
        };
        let known = || {
            let (known_from, users) = &mut *self.known.lock();
            if known_from != source || users.len() > MOST_USERS {
                (*known_from, *users) = (source.clone(), HashMap::new());
            }
            let found = users.get(user).filter(|(at, _)| at.elapsed() < lifetime);
            found.map(|(_, groups)| groups.clone())
        };
        if let Some(groups) = known() {
            return Ok(groups);
        }
        let _turn = self.lookups.acquire().await;
        if let Some(groups) = known() {
            return Ok(groups);
        }
        let found = match source {
            GroupSource::File(path) => tokio::fs::read(path)
                .await
                .map(|it| in_file(&String::from_utf8_lossy(&it), user)),
            _ => on_host(user).await,
        };
        let mut groups = found.map_err(|error| {
            ErrorKind::Unavailable.because(format!(
                "a metaserver cannot look up groups in {source}: {error}; mend that, or change --groups-from"
            ))
        })?;
        groups.truncate(Identity::MAX_GROUPS);
        let (groups, (known_from, users)) = (Arc::from(groups), &mut *self.known.lock());
        if known_from == source {
            users.insert(user.to_owned(), (Instant::now(), Arc::clone(&groups)));
        }
        Ok(groups)
    }
}

/// Each line starts with a group and a colon, and ends in its members after the last colon.
fn in_file(text: &str, user: &str) -> Vec<String> {
    let group = |line: &str| {
        let line = line.split('#').next()?;
        let ((group, _), (_, members)) = (line.split_once(':')?, line.rsplit_once(':')?);
        let is_member = members.split(',').any(|member| member.trim() == user);
        is_member.then(|| group.trim().to_owned())
    };
    let lines = text.trim_start_matches('\u{FEFF}').split(['\n', '\r']);
    lines.filter_map(group).collect()
}

/// `id` reaches every directory service that the host uses, which a static binary cannot.
async fn on_host(user: &str) -> std::io::Result<Vec<String>> {
    // `id` would take a number for a user's id.
    if user
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'+')
    {
        return Ok(Vec::new());
    }
    let mut id = Command::new("id");
    id.args(["-Gnz", "--", user])
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .kill_on_drop(true);
    let said = timeout(HOST_PATIENCE, id.output()).await??;
    let complaint = String::from_utf8_lossy(&said.stderr);
    if said.stdout.is_empty() && !said.status.success() && !complaint.contains("no such user") {
        return Err(std::io::Error::other(
            complaint.lines().next().unwrap_or("`id` failed"),
        ));
    }
    let names = String::from_utf8_lossy(&said.stdout);
    Ok(names.split_terminator('\0').map(str::to_owned).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_may_be_like_etc_group_or_shorter_and_come_from_any_editor() {
        let text = "\u{FEFF}staff:x:50:bob,ann\r\n# old: ann\r\netl: ann , cy # since May\rannex:x:51:anna\n\nann";
        assert_eq!(in_file(text, "ann"), ["staff", "etl"]);
        assert_eq!(in_file(text, "x"), [""; 0]);
    }

    #[tokio::test]
    async fn the_host_knows_root_and_a_missing_file_is_no_empty_one() {
        let groups = Groups::default();
        let on_host = async |user| groups.of(user, &GroupSource::Host).await.unwrap().to_vec();
        assert!(on_host("root").await.contains(&"root".to_owned()));
        for stranger in ["nobody-at-all", "0", "--help"] {
            assert_eq!(on_host(stranger).await, [""; 0]);
        }
        assert!(
            groups
                .of("root", &GroupSource::File("/no/such".into()))
                .await
                .is_err()
        );
    }
}
