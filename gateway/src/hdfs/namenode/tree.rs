//! The calls that change the shape of the tree, or of a closed file.

use reckonfs_client::MkdirOptions;
use reckonfs_common::ErrorKind;

use super::call::{NameCall, NameReply, yes_or_no};
use crate::{
    hadoop::{
        exception::{Class, Exception},
        files, paths, tree,
    },
    hdfs::messages::{
        replies::BoolReply,
        requests::{ConcatFiles, DeletePath, Mkdirs, PathAndNumber, RenamePath},
    },
};

pub(super) async fn mkdirs(call: &NameCall<'_>, request: Mkdirs) -> NameReply<BoolReply> {
    let path = paths::new(&request.path)?;
    let options = MkdirOptions::new().parents(request.parents);
    let options = options.mode(request.mode.permissions());
    let options = options.unmasked_mode(request.unmasked.unwrap_or(request.mode).permissions());
    match call.client.mkdir_with(&path, &options).await {
        Err(error)
            if error.kind() == ErrorKind::AlreadyExists
                && call.client.stat(&path).await?.is_dir() => {}
        made => made.map_err(Exception::of_creation)?,
    }
    yes_or_no(true)
}

pub(super) async fn delete(call: &NameCall<'_>, request: DeletePath) -> NameReply<BoolReply> {
    let work = tree::delete(call.client, &request.path, request.recursive);
    yes_or_no(call.origin().scope(work).await?)
}

pub(super) async fn rename_as_mv(call: &NameCall<'_>, request: RenamePath) -> NameReply<BoolReply> {
    let work = tree::rename_as_mv(call.client, &request.from, &request.to);
    yes_or_no(call.origin().scope(work).await?)
}

pub(super) async fn rename_exactly(call: &NameCall<'_>, request: RenamePath) -> NameReply<()> {
    let work = tree::rename_exactly(call.client, &request.from, &request.to, request.overwrite);
    call.origin().scope(work).await
}

pub(super) async fn concat(call: &NameCall<'_>, request: ConcatFiles) -> NameReply<()> {
    let work = files::concat(call.client, &request.target, &request.sources);
    call.origin().scope(work).await
}

/// True, since there is never a recovery to wait for.
pub(super) async fn truncate(call: &NameCall<'_>, request: PathAndNumber) -> NameReply<BoolReply> {
    let negative = |_| Class::HadoopIllegalArgument.because("cannot truncate to a negative length");
    let length = request.number.try_into().map_err(negative)?;
    let work = call
        .client
        .truncate(paths::existing(&request.path)?, length);
    call.origin().scope(work).await?;
    yes_or_no(true)
}
