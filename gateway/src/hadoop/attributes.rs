//! Replication, and extended attributes in HDFS's namespaces.

use std::collections::BTreeMap;

use bytes::Bytes;
use reckonfs_client::{Access, Client, XattrRule};
use reckonfs_common::{
    ErrorKind, level::Level, path::FsPath, protocol::namespace::MAX_XATTR_BYTES,
};

use super::{
    exception::{Class, Exception, if_found},
    facts,
};

/// A number beyond the greatest class is no failure, since jobs ask for ten copies of their jars.
pub(crate) async fn set_replication(
    client: &Client,
    path: &FsPath,
    asked: Option<i64>,
) -> Result<bool, Exception> {
    if !if_found(client.stat(path).await)?.is_some_and(|status| status.is_file()) {
        return Ok(false);
    }
    let usual = facts::replicas(client);
    let asked = asked.map_or(usual, |asked| asked.clamp(0, u8::MAX.into()) as u8);
    if asked == 0 {
        return Err(Class::Io.because(format!("{path} needs at least one replica")));
    }
    if client.map_cache().cluster_map().level == Level::FIRST {
        client.check_access(path, Access::WRITE).await?;
        return Ok(asked == usual);
    }
    Ok(if_found(client.set_replicas(path, asked).await)?.is_some())
}

/// Checks the caller's right to the name's namespace, and puts that namespace in lower case.
pub(crate) fn xattr_name(client: &Client, name: &str) -> Result<String, Exception> {
    let parts = name.split_once('.').filter(|(_, rest)| !rest.is_empty());
    let (namespace, rest) = parts.unwrap_or_default();
    let namespace = namespace.to_ascii_lowercase();
    let is_superuser = || client.map_cache().cluster_map().settings.superuser == client.user();
    match namespace.as_str() {
        "user" => Ok(format!("user.{rest}")),
        "trusted" if is_superuser() => Ok(format!("trusted.{rest}")),
        "trusted" | "system" | "security" | "raw" => Err(Class::AccessControl.because(format!(
            "{} may not use the attributes of the {namespace} namespace",
            client.user()
        ))),
        _ => Err(Class::HadoopIllegalArgument
            .because("\"xattr.name\" must be user.NAME or trusted.NAME")),
    }
}

/// Those of `names`, which must all be there. With no names, all.
pub(crate) async fn xattrs(
    client: &Client,
    path: &FsPath,
    names: &[String],
) -> Result<BTreeMap<String, Bytes>, Exception> {
    let mut xattrs = client.xattrs(path).await?;
    if let Some(missing) = names.iter().find(|&name| !xattrs.contains_key(name)) {
        return Err(Class::Io.because(format!("the attribute {missing} of {path} was not found")));
    }
    xattrs.retain(|name, _| names.is_empty() || names.contains(name));
    Ok(xattrs)
}

pub(crate) fn xattr_rule(create: bool, replace: bool) -> Result<XattrRule, Exception> {
    match (create, replace) {
        (true, true) => Ok(XattrRule::Any),
        (true, false) => Ok(XattrRule::Create),
        (false, true) => Ok(XattrRule::Replace),
        (false, false) => {
            Err(Class::HadoopIllegalArgument.because("\"flag\" must be CREATE, REPLACE or both"))
        }
    }
}

pub(crate) async fn set_xattr(
    client: &Client,
    path: &FsPath,
    name: &str,
    value: Vec<u8>,
    rule: XattrRule,
) -> Result<(), Exception> {
    if name.len() + value.len() > MAX_XATTR_BYTES {
        let message =
            format!("\"xattr.name\" and \"xattr.value\" may have {MAX_XATTR_BYTES} bytes together");
        return Err(Class::HadoopIllegalArgument.because(message));
    }
    let set = client.set_xattr(path, name, value, rule).await;
    set.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Class::Io.because(error.to_string()),
        _ => error.into(),
    })
}
