//! ACLs and quotas.

use reckonfs_client::{AclEdit, AclEntry, AclSubject};

use super::call::{NameCall, NameReply};
use crate::{
    hadoop::{exception::Class, lacking, paths, sharing},
    hdfs::messages::{
        replies::{AclReply, AclStatus},
        requests::{ChangeAcl, SetQuota},
        types::{HdfsAclEntry, Mode},
    },
};

fn describe(entry: &AclEntry) -> HdfsAclEntry {
    HdfsAclEntry {
        kind: match entry.subject {
            AclSubject::User(_) => 0,
            AclSubject::Group(_) => 1,
            AclSubject::Mask => 2,
            AclSubject::Other => 3,
        },
        is_default: entry.is_default,
        rights: entry.rights.into(),
        name: entry.subject.name().map(str::to_owned),
    }
}

fn understand(entry: HdfsAclEntry) -> NameReply<AclEntry> {
    let subject = match (entry.kind, entry.name.filter(|name| !name.is_empty())) {
        (0, name) => AclSubject::User(name),
        (1, name) => AclSubject::Group(name),
        (2, None) => AclSubject::Mask,
        (3, None) => AclSubject::Other,
        _ => {
            return Err(
                Class::Acl.because("Invalid ACL: only a user's or a group's entry has a name")
            );
        }
    };
    Ok(AclEntry {
        is_default: entry.is_default,
        subject,
        rights: (entry.rights & 7) as u8,
    })
}

pub(super) async fn acl(call: &NameCall<'_>, path: String) -> NameReply<AclReply> {
    let (status, entries) = sharing::acl(call.client, &paths::existing(&path)?).await?;
    let status = AclStatus {
        owner: status.owner().to_owned(),
        group: status.group().to_owned(),
        is_sticky: status.mode() & 0o1000 != 0,
        entries: entries.iter().map(describe).collect(),
        mode: Mode {
            bits: status.mode().into(),
        },
    };
    Ok(AclReply { status })
}

async fn edit(
    call: &NameCall<'_>,
    request: ChangeAcl,
    kind: fn(Vec<AclEntry>) -> AclEdit,
) -> NameReply<()> {
    let entries: NameReply<_> = request.entries.into_iter().map(understand).collect();
    let path = paths::existing(&request.path)?;
    call.origin()
        .scope(sharing::edit_acl(call.client, &path, kind(entries?)))
        .await
}

pub(super) async fn set_acl(call: &NameCall<'_>, request: ChangeAcl) -> NameReply<()> {
    edit(call, request, AclEdit::Set).await
}

pub(super) async fn modify_acl(call: &NameCall<'_>, request: ChangeAcl) -> NameReply<()> {
    edit(call, request, AclEdit::Modify).await
}

pub(super) async fn remove_acl_entries(call: &NameCall<'_>, request: ChangeAcl) -> NameReply<()> {
    edit(call, request, AclEdit::Remove).await
}

pub(super) async fn remove_default_acl(call: &NameCall<'_>, request: ChangeAcl) -> NameReply<()> {
    edit(call, request, |_| AclEdit::RemoveDefault).await
}

pub(super) async fn remove_acl(call: &NameCall<'_>, request: ChangeAcl) -> NameReply<()> {
    edit(call, request, |_| AclEdit::RemoveAll).await
}

pub(super) async fn set_quota(call: &NameCall<'_>, request: SetQuota) -> NameReply<()> {
    if request.storage_type.is_some() {
        return Err(lacking::feature("quotas by storage type"));
    }
    sharing::set_quota(
        call.client,
        &paths::existing(&request.path)?,
        request.names,
        request.space,
    )
    .await
}
