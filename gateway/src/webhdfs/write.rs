//! The calls that change a file's bytes.

use std::convert::identity;

use axum::{
    http::{StatusCode, header::LOCATION},
    response::IntoResponse,
};
use bytes::Bytes;
use reckonfs_client::{Access, Client, CreateOptions, FileWriter};
use reckonfs_common::{
    Error, ErrorKind, Result, path::FsPath, protocol::namespace::MAX_CONCAT_SOURCES,
};

use super::{
    call::{WebCall, WebReply, boolean, done},
    tree::tidy,
    upload::{BodyUpload, detach, once_free},
};
use crate::{
    hadoop::{
        exception::{Class, Exception, if_found},
        files, paths,
    },
    http::{PublicAddress, RequestBody, encode_path, invalid_parameter},
};

/// Hadoop's `CreateFlag`s. Those but `OVERWRITE` and `APPEND` are hints, or hold anyway.
const CREATE_FLAGS: [&str; 10] = [
    "CREATE",
    "OVERWRITE",
    "APPEND",
    "SYNC_BLOCK",
    "LAZY_PERSIST",
    "NEW_BLOCK",
    "NO_LOCAL_WRITE",
    "SHOULD_REPLICATE",
    "IGNORE_CLIENT_LOCALITY",
    "NO_LOCAL_RACK",
];

struct CreateRequest {
    path: FsPath,
    options: CreateOptions,
    overwrite: bool,
    parents: bool,
}

impl CreateRequest {
    fn of(call: &WebCall) -> Result<Self, Exception> {
        let query = &call.query;
        let flags = query.words("createflag", &CREATE_FLAGS)?;
        if flags.contains(&"APPEND") {
            return Err(invalid_parameter("createflag", "use op=APPEND to append"));
        }
        query.number("replication", 1..=i16::MAX.into())?;
        query.number("buffersize", 1..=i32::MAX.into())?;
        let overwrite = query.flag("overwrite")? == Some(true) || flags.contains(&"OVERWRITE");
        let mode = query.mode()?.unwrap_or(0o644);
        let mut options = CreateOptions::new()
            .overwrite(overwrite)
            .mode(mode)
            .unmasked_mode(query.unmasked_mode(0o666)?);
        if let Some(size) = query.number("blocksize", 1..=i64::MAX)? {
            options = options.block_size(files::block_size(size.cast_unsigned())?);
        }
        let path = paths::new(&call.path_text).map_err(|refusal| match refusal.class {
            Class::InvalidPath => Class::InvalidPathToCreate.because(refusal.message),
            _ => refusal,
        })?;
        Ok(Self {
            path,
            options,
            overwrite,
            parents: query.flag("createparent")? != Some(false),
        })
    }

    /// Lets the first step refuse a name that is taken, before the client sends its bytes.
    async fn check_free(&self, client: &Client) -> Result<(), Exception> {
        let Some(status) = if_found(client.stat(&self.path).await)? else {
            return Ok(());
        };
        if status.is_file() && self.overwrite {
            return Ok(());
        }
        if let Some(parent) = self.path.parent().filter(|_| status.is_file()) {
            client.check_access(parent, Access::WRITE).await?;
        }
        Err(Class::FileAlreadyExists.because(format!("{} already exists", self.path)))
    }

    /// Returns no writer if it was given the whole content.
    async fn make(&self, client: &Client, whole: Option<&Bytes>) -> Result<Option<FileWriter>> {
        let Self { path, options, .. } = self;
        let attempt = || async move {
            match whole {
                Some(bytes) => client
                    .write_with(path, bytes.clone(), options)
                    .await
                    .map(|()| None),
                None => client.create_with(path, options).await.map(Some),
            }
        };
        files::create(client, path, self.parents, || once_free(attempt)).await
    }
}

pub(super) async fn create(call: WebCall, body: RequestBody) -> WebReply {
    let file = CreateRequest::of(&call)?;
    if call.is_first_step()? {
        file.check_free(&call.client).await?;
        call.gateway.openings.expect(&call.path_text);
        return call.redirect();
    }
    let address = PublicAddress::of(&call.request)?;
    let scheme = if address.https { "swebhdfs" } else { "webhdfs" };
    let location = format!(
        "{scheme}://{}{}",
        address.authority,
        encode_path(file.path.as_str())
    );
    let (client, mut upload) = (call.client, BodyUpload::new(&call.gateway, body));
    let opening = call.gateway.openings.begin(&call.path_text);
    detach(&call.gateway, async move {
        let writer = file.make(&client, upload.gather().await?).await;
        drop(opening);
        if let Some(writer) = writer.map_err(Exception::of_creation)? {
            let created = |error: Error| error.after("the file is left empty or short");
            upload.finish(writer, created).await?;
        }
        Ok((StatusCode::CREATED, [(LOCATION, location)]).into_response())
    })
    .await
}

pub(super) async fn append(call: WebCall, body: RequestBody) -> WebReply {
    call.query.number("buffersize", 1..=i32::MAX.into())?;
    let path = paths::well_formed(&call.path_text)?;
    if call.is_first_step()? {
        let status = call.client.stat(&path).await;
        if status
            .map_err(|error| paths::failed_lookup(&path, error))?
            .is_dir()
        {
            return Err(files::append_to_directory(&path));
        }
        call.client.check_access(&path, Access::WRITE).await?;
        call.gateway.openings.expect(&call.path_text);
        return call.redirect();
    }
    let (client, upload) = (call.client, BodyUpload::new(&call.gateway, body));
    let opening = call.gateway.openings.begin(&call.path_text);
    detach(&call.gateway, async move {
        let writer = once_free(|| client.append(&path)).await;
        drop(opening);
        match writer {
            Err(error) if error.kind() == ErrorKind::IsADirectory => {
                return Err(files::append_to_directory(&path));
            }
            // The writer's own errors say whether the file has grown.
            writer => upload.finish(writer?, identity).await?,
        }
        done()
    })
    .await
}

pub(super) async fn concat(call: &WebCall) -> WebReply {
    let sources = call.query.require("sources")?.split(',');
    if sources.clone().count() > MAX_CONCAT_SOURCES {
        return Err(invalid_parameter(
            "sources",
            format!("it may name {MAX_CONCAT_SOURCES} files"),
        ));
    }
    let sources = sources.map(|source| tidy("sources", source));
    let sources: Vec<_> = sources.collect::<Result<_, _>>()?;
    files::concat(&call.client, &call.path_text, &sources).await?;
    done()
}

pub(super) async fn truncate(call: &WebCall) -> WebReply {
    let length = call.query.size("newlength")?;
    let length = length.ok_or_else(|| invalid_parameter("newlength", "it is missing"))?;
    let path = call.path()?;
    once_free(|| call.client.truncate(&path, length)).await?;
    boolean(true)
}
