//! ACLs and quotas.

use reckonfs_client::{AclEdit, AclEntry, AclSubject, Client, FileStatus, QuotaChange};
use reckonfs_common::{Error, ErrorKind, path::FsPath};

use super::exception::{Class, Exception, if_found};

/// As the value of a quota, it leaves the quota as it is.
pub(crate) const KEEP_QUOTA: i64 = i64::MAX;
const NO_QUOTA: i64 = -1;

fn acl_exception(error: Error) -> Exception {
    match error.kind() {
        ErrorKind::InvalidInput => Class::Acl.because(error.to_string()),
        _ => error.into(),
    }
}

/// Without the entries that the mode shows.
pub(crate) async fn acl(
    client: &Client,
    path: &FsPath,
) -> Result<(FileStatus, Vec<AclEntry>), Exception> {
    let (status, mut entries) = client.acl(path).await.map_err(acl_exception)?;
    let has_mask = entries
        .iter()
        .any(|it| !it.is_default && it.subject == AclSubject::Mask);
    entries.retain(|it| {
        it.is_default
            || it.subject.name().is_some()
            || has_mask && it.subject == AclSubject::Group(None)
    });
    Ok((status, entries))
}

pub(crate) async fn edit_acl(
    client: &Client,
    path: &FsPath,
    edit: AclEdit,
) -> Result<(), Exception> {
    client.edit_acl(path, edit).await.map_err(acl_exception)
}

pub(crate) fn quota_number(limit: Option<u64>) -> i64 {
    limit.map_or(NO_QUOTA, |limit| limit.try_into().unwrap_or(i64::MAX))
}

pub(crate) async fn set_quota(
    client: &Client,
    path: &FsPath,
    names: i64,
    space: i64,
) -> Result<(), Exception> {
    if names.min(space) < NO_QUOTA {
        return Err(Class::IllegalArgument
            .because("a quota may not be negative, but for -1, which lifts it"));
    }
    let given = |number: i64| (number != KEEP_QUOTA).then(|| u64::try_from(number).ok());
    let change = given(names)
        .into_iter()
        .fold(QuotaChange::new(), QuotaChange::names);
    let change = given(space).into_iter().fold(change, QuotaChange::space);
    match client.set_quota(path, change).await {
        Err(error)
            if error.kind() == ErrorKind::NotADirectory
                && if_found(client.stat(path).await)?.is_some() =>
        {
            Err(Class::NotDirectory.because(error.to_string()))
        }
        outcome => Ok(outcome?),
    }
}
