//! Modes, owners, times and rights.

use std::time::{Duration, UNIX_EPOCH};

use reckonfs_client::Access;

use super::call::{WebCall, WebReply, boolean, done, if_found};
use crate::{exception::Exception, http::invalid_parameter};

pub(super) async fn set_permission(call: &WebCall) -> WebReply {
    let mode = call.query.mode()?.unwrap_or(0o755);
    call.client.set_mode(call.path()?, mode).await?;
    done()
}

pub(super) async fn set_owner(call: &WebCall) -> WebReply {
    let (owner, group) = (call.query.get("owner"), call.query.get("group"));
    if owner.is_none() && group.is_none() {
        return Err(invalid_parameter("owner", "give it, or \"group\", or both"));
    }
    call.client.set_owner(call.path()?, owner, group).await?;
    done()
}

pub(super) async fn set_times(call: &WebCall) -> WebReply {
    // A time of -1 is left as it is.
    let time = |name| {
        let millis = call
            .query
            .number(name, -1..=i64::MAX)?
            .and_then(|millis| u64::try_from(millis).ok());
        Ok::<_, Exception>(
            millis.and_then(|millis| UNIX_EPOCH.checked_add(Duration::from_millis(millis))),
        )
    };
    let (modified, accessed) = (time("modificationtime")?, time("accesstime")?);
    call.client
        .set_times(call.path()?, modified, accessed)
        .await?;
    done()
}

/// All files have the cluster's number of replicas, so the answer to any other number is false.
/// An exception would fail the jobs that ask for more copies of their jars, and need none.
pub(super) async fn set_replication(call: &WebCall) -> WebReply {
    let asked = call.query.number("replication", 1..=i16::MAX.into())?;
    let path = call.path()?;
    if !if_found(call.client.stat(&path).await)?.is_some_and(|status| status.is_file()) {
        return boolean(false);
    }
    call.client.check_access(&path, Access::WRITE).await?;
    boolean(asked.is_none_or(|asked| asked == i64::from(call.replicas())))
}

pub(super) async fn check_access(call: &WebCall) -> WebReply {
    let invalid = || {
        invalid_parameter(
            "fsaction",
            "it must have the form rwx, with - for a right left out",
        )
    };
    let letters = call.query.require("fsaction")?.as_bytes();
    let rights = [
        (b'r', Access::READ),
        (b'w', Access::WRITE),
        (b'x', Access::EXECUTE),
    ];
    if letters.len() != rights.len() {
        return Err(invalid());
    }
    let mut access = Access::NONE;
    for (&given, (letter, right)) in letters.iter().zip(rights) {
        match given {
            b'-' => {}
            _ if given == letter => access = access | right,
            _ => return Err(invalid()),
        }
    }
    call.client.check_access(call.path()?, access).await?;
    done()
}
