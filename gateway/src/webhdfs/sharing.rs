//! ACLs and quotas.

use reckonfs_client::{AclEdit, AclEntry};
use serde_json::json;

use super::{
    Op,
    call::{WebCall, WebReply, done, json},
};
use crate::{
    hadoop::{
        exception::Class,
        sharing::{self, KEEP_QUOTA},
    },
    http::invalid_parameter,
};

pub(super) async fn acl(call: &WebCall) -> WebReply {
    let (status, entries) = sharing::acl(&call.client, &call.path()?).await?;
    json(json!({"AclStatus": {
        "entries": Vec::from_iter(entries.iter().map(AclEntry::to_string)),
        "group": status.group(),
        "owner": status.owner(),
        "permission": format!("{:o}", status.mode()),
        "stickyBit": status.mode() & 0o1000 != 0,
    }}))
}

/// To HDFS such an entry is well formed, and only the list is not valid.
fn names_mask_or_other(entry: &str) -> bool {
    let entry = entry.trim_start_matches("default:");
    matches!(entry.split_once(':'), Some(("mask" | "other", rest)) if !rest.starts_with(':'))
}

pub(super) async fn edit_acl(call: &WebCall) -> WebReply {
    let entries = |parse: fn(&str) -> reckonfs_common::Result<_>| {
        let text = call.query.require("aclspec")?;
        parse(text).map_err(|error| match text.split(',').any(names_mask_or_other) {
            true => Class::Acl.because(error.to_string()),
            false => invalid_parameter("aclspec", error),
        })
    };
    // Hadoop's client sends the rights of an entry that is to be removed, if it was given any.
    let subjects =
        |text: &str| AclEntry::parse_subjects(text).or_else(|_| AclEntry::parse_list(text));
    let edit = match call.op {
        Op::SetAcl => AclEdit::Set(entries(AclEntry::parse_list)?),
        Op::ModifyAclEntries => AclEdit::Modify(entries(AclEntry::parse_list)?),
        Op::RemoveAclEntries => AclEdit::Remove(entries(subjects)?),
        Op::RemoveDefaultAcl => AclEdit::RemoveDefault,
        _ => AclEdit::RemoveAll,
    };
    sharing::edit_acl(&call.client, &call.path()?, edit).await?;
    done()
}

pub(super) async fn set_quota(call: &WebCall) -> WebReply {
    let names = call.query.number("namespacequota", -1..=i64::MAX)?;
    let space = call.query.number("storagespacequota", -1..=i64::MAX)?;
    let [names, space] = [names, space].map(|it| it.unwrap_or(KEEP_QUOTA));
    sharing::set_quota(&call.client, &call.path()?, names, space).await?;
    done()
}
