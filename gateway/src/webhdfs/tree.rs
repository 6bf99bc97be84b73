//! The calls that change the shape of the tree.

use reckonfs_client::MkdirOptions;

use super::call::{WebCall, WebReply, boolean, done};
use crate::{
    hadoop::{exception::Exception, paths, tree},
    http::invalid_parameter,
};

pub(super) async fn mkdirs(call: &WebCall) -> WebReply {
    let options = MkdirOptions::new()
        .parents(true)
        .mode(call.query.mode()?.unwrap_or(0o755))
        .unmasked_mode(call.query.unmasked_mode(0o777)?);
    let made = call
        .client
        .mkdir_with(paths::new(&call.path_text)?, &options)
        .await;
    made.map_err(Exception::of_creation)?;
    boolean(true)
}

pub(super) async fn delete(call: &WebCall) -> WebReply {
    let recursive = call.query.flag("recursive")? == Some(true);
    boolean(tree::delete(&call.client, &call.path_text, recursive).await?)
}

pub(super) async fn rename(call: &WebCall) -> WebReply {
    let options = call
        .query
        .words("renameoptions", &["NONE", "OVERWRITE", "TO_TRASH"])?;
    let to = tidy("destination", call.query.require("destination")?)?;
    if options.is_empty() {
        return boolean(tree::rename_as_mv(&call.client, &call.path_text, &to).await?);
    }
    let overwrite = options.contains(&"OVERWRITE");
    tree::rename_exactly(&call.client, &call.path_text, &to, overwrite).await?;
    done()
}

/// A path in a parameter, which Hadoop tidies as a `Path`: spare slashes and dots are resolved.
pub(super) fn tidy(parameter: &str, text: &str) -> Result<String, Exception> {
    let invalid = |why| invalid_parameter(parameter, why);
    let relative = text
        .strip_prefix('/')
        .ok_or_else(|| invalid("it must be an absolute path"))?;
    let mut names = Vec::new();
    for name in relative.split('/') {
        match name {
            "" | "." => {}
            ".." => drop(
                names
                    .pop()
                    .ok_or_else(|| invalid("it climbs above the root"))?,
            ),
            name => names.push(name),
        }
    }
    Ok(format!("/{}", names.join("/")))
}
