//! The calls that change the shape of the tree.

use futures::TryStreamExt;
use reckonfs_client::{Client, MkdirOptions};
use reckonfs_common::{ErrorKind, path::FsPath};

use super::{
    call::{WebCall, WebReply, boolean, done, if_found},
    paths,
};
use crate::exception::{Class, Exception};

pub(super) async fn mkdirs(call: &WebCall) -> WebReply {
    let options = MkdirOptions::new()
        .parents(true)
        .mode(call.query.mode()?.unwrap_or(0o755));
    let made = call
        .client
        .mkdir_with(paths::new(&call.path_text)?, &options)
        .await;
    made.map_err(Exception::of_creation)?;
    boolean(true)
}

pub(super) async fn delete(call: &WebCall) -> WebReply {
    let recursive = call.query.flag("recursive")? == Some(true);
    let Some(path) = if_found(call.path())? else {
        return boolean(false);
    };
    if path.is_root() {
        if !recursive && call.client.list(&path).try_next().await?.is_some() {
            return Err(Class::NotEmpty.because("/ is not empty"));
        }
        return boolean(false);
    }
    let removed = match recursive {
        true => call.client.remove_all(&path).await,
        false => call.client.remove(&path).await,
    };
    boolean(if_found(removed)?.is_some())
}

pub(super) async fn rename(call: &WebCall) -> WebReply {
    let options = call
        .query
        .words("renameoptions", &["NONE", "OVERWRITE", "TO_TRASH"])?;
    let to = paths::new(&paths::tidy(
        "destination",
        call.query.require("destination")?,
    )?);
    if !options.is_empty() {
        let overwrite = options.contains(&"OVERWRITE");
        rename_exactly(&call.client, &call.path()?, &to?, overwrite).await?;
        return done();
    }
    let to = to.map_err(|refusal| match refusal.class {
        Class::InvalidPath => Class::Io.because(refusal.message),
        _ => refusal,
    })?;
    match if_found(call.path())? {
        Some(from) => boolean(rename_as_mv(&call.client, &from, to).await?),
        None => boolean(false),
    }
}

/// Hadoop's first rename: it moves into a directory that exists, and refuses by answering false.
async fn rename_as_mv(client: &Client, from: &FsPath, mut to: FsPath) -> Result<bool, Exception> {
    if from.is_root() {
        return Ok(false);
    }
    if if_found(client.stat(&to).await)?.is_some_and(|status| status.is_dir()) {
        to = to.join(from.name())?;
    }
    if *from == to {
        return Ok(if_found(client.stat(from).await)?.is_some());
    }
    match client.rename(from, &to).await {
        Ok(()) => Ok(true),
        Err(error) => match error.kind() {
            ErrorKind::NotFound
            | ErrorKind::AlreadyExists
            | ErrorKind::NotADirectory
            | ErrorKind::IsADirectory
            | ErrorKind::DirectoryNotEmpty
            | ErrorKind::InvalidInput => Ok(false),
            _ => Err(error.into()),
        },
    }
}

/// The rename with options: `to` is the whole new path, and a refusal is an exception.
async fn rename_exactly(
    client: &Client,
    from: &FsPath,
    to: &FsPath,
    overwrite: bool,
) -> Result<(), Exception> {
    let refuse =
        |class: Class, why| Err(class.because(format!("cannot move {from} to {to}: {why}")));
    let source = client.stat(from).await?;
    if from.is_root() || to.is_root() {
        return refuse(Class::Io, "the root can be neither moved nor replaced");
    }
    if from == to {
        return refuse(Class::FileAlreadyExists, "they are the same");
    }
    if to.starts_with(from) {
        return refuse(Class::Io, "it would lie below itself");
    }
    if if_found(client.stat(to).await)?.is_some_and(|target| target.is_dir() != source.is_dir()) {
        return refuse(Class::Io, "one is a file and the other a directory");
    }
    let renamed = match overwrite {
        true => client.rename_overwrite(from, to).await,
        false => client.rename(from, to).await,
    };
    renamed.map_err(|error| match error.kind() {
        ErrorKind::DirectoryNotEmpty => Class::Io.because(error.to_string()),
        _ => Exception::of_creation(error),
    })
}
