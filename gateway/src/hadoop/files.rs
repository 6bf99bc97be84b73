//! Making files, and joining them.

use reckonfs_client::{Client, MkdirOptions};
use reckonfs_common::{
    ErrorKind, Result,
    path::FsPath,
    ring::settings::{MAX_BLOCK_SIZE, MIN_BLOCK_SIZE},
};

use super::{
    exception::{Class, Exception},
    paths,
};

pub(crate) fn block_size(asked: u64) -> Result<u64, Exception> {
    if asked > MAX_BLOCK_SIZE {
        let message = format!("\"blocksize\" must be at most {MAX_BLOCK_SIZE}");
        return Err(Class::Io.because(message));
    }
    Ok(asked.max(MIN_BLOCK_SIZE))
}

/// Runs `attempt`, and with `parents` once more after making the directories that were missing.
pub(crate) async fn create<T, F: Future<Output = Result<T>>>(
    client: &Client,
    path: &FsPath,
    parents: bool,
    attempt: impl Fn() -> F,
) -> Result<T> {
    match attempt().await {
        Err(error) if error.kind() == ErrorKind::NotFound && parents => {
            Box::pin(make_parents(client, path)).await?;
            let made = attempt().await;
            made.map_err(|error| error.after("directories above it were made"))
        }
        outcome => outcome,
    }
}

/// As in HDFS, they take the mode of the nearest ancestor that exists.
async fn make_parents(client: &Client, path: &FsPath) -> Result<()> {
    let parent = path.parent().unwrap_or_else(FsPath::root);
    for ancestor in std::iter::successors(parent.parent(), FsPath::parent) {
        match client.stat(ancestor).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            status => {
                let options = MkdirOptions::new().mode(status?.mode() & 0o777 | 0o300);
                let options = options.unmasked_mode(0o777);
                return client.mkdir_with(parent, &options.parents(true)).await;
            }
        }
    }
    Ok(())
}

pub(crate) fn append_to_directory(path: &FsPath) -> Exception {
    Class::FileAlreadyExists.because(format!("cannot append to the directory {path}"))
}

/// HDFS's conditions are kept, though the cluster itself needs none of them.
pub(crate) async fn concat(
    client: &Client,
    target: &str,
    sources: &[String],
) -> Result<(), Exception> {
    let refusal = |why| Class::HadoopIllegalArgument.because(format!("cannot concat: {why}"));
    if sources.is_empty() {
        return Err(Class::IllegalArgument.because("cannot concat: no source is named"));
    }
    let target = paths::existing(target)?;
    let mut files = vec![target.clone()];
    for source in sources {
        files.push(paths::existing(source)?);
    }
    let statuses = client.stat_many(&files).await;
    for (index, (file, status)) in files.iter().zip(statuses).enumerate() {
        let status = match status {
            // An earlier copy of this call may have taken it, which only the change can tell.
            Err(error) if index > 0 && error.kind() == ErrorKind::NotFound => break,
            status => status?,
        };
        let fault = if status.is_dir() {
            return Err(ErrorKind::IsADirectory.because(file.as_str()).into());
        } else if files[..index].contains(file) {
            "is named twice"
        } else if file.parent() != target.parent() {
            "is not in the target's directory"
        } else if index > 0 && status.is_being_written() {
            "is being written"
        } else if index > 0 && status.length() == 0 {
            "is empty"
        } else {
            continue;
        };
        return Err(refusal(format!("{file} {fault}")));
    }
    match client.concat(&target, &files[1..]).await {
        Err(error) if error.kind() == ErrorKind::BeingWritten => Err(refusal(error.to_string())),
        joined => Ok(joined?),
    }
}
