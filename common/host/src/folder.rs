//! A server's folder: its lock, and the identity that lives in it.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use reckonfs_base::{
    ErrorKind, Result,
    ids::{ClusterId, NodeId},
    level::{Build, Level},
};

use crate::{atomic_file::create_private_folder, folder_watch::FolderWatch, spare};

const IDENTITY_FILE: &str = "identity";

/// The kind of server that a folder belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerKind {
    Metaserver,
    Datanode,
}

impl ServerKind {
    fn name(self) -> &'static str {
        match self {
            Self::Metaserver => "metaserver",
            Self::Datanode => "datanode",
        }
    }
}

/// A folder that no other server can open until this is dropped.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    identity: Mutex<IdentityFile>,
    watch: Arc<FolderWatch>,
    _lock: File,
}

/// What the `identity` file says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct IdentityFile {
    /// Nothing in the folder is newer, and a binary that does not support it stays out.
    format: Level,
    role: ServerKind,
    node: NodeId,
    cluster: Option<ClusterId>,
}

impl Folder {
    /// Opens a server's folder, making it and a new node id if it is missing or empty.
    pub fn open(path: impl AsRef<Path>, role: ServerKind) -> Result<Self> {
        let path = path.as_ref();
        Self::open_unnamed(path, role).map_err(|error| error.about(path.display()))
    }

    fn open_unnamed(path: &Path, role: ServerKind) -> Result<Self> {
        create_private_folder(path)?;
        let lock = File::open(path)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::Io
                .because("another server is using this folder; stop it, or choose another --dir"),
            TryLockError::Error(error) => error.into(),
        })?;
        if !fs::read(path.join(IDENTITY_FILE)).is_ok_and(|bytes| is_of_later_version(&bytes)) {
            spare::mend(&path.join(IDENTITY_FILE), is_sound_identity)?;
        }
        let identity = match fs::read(path.join(IDENTITY_FILE)) {
            Ok(bytes) => parse_identity(&String::from_utf8_lossy(&bytes), role)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                require_empty(path)?;
                let identity = IdentityFile {
                    format: Level::FIRST,
                    role,
                    node: NodeId::random(),
                    cluster: None,
                };
                write_identity(path, identity)?;
                identity
            }
            Err(error) => return Err(error.into()),
        };
        Ok(Self {
            path: path.to_owned(),
            identity: Mutex::new(identity),
            watch: FolderWatch::new(path.join(IDENTITY_FILE))?,
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fails if the path no longer leads to the folder that was opened.
    pub fn check_in_place(&self) -> Result<()> {
        self.watch.check()
    }

    /// Ends the process as soon as [`Self::check_in_place`] fails, for as long as this is open.
    pub fn exit_if_replaced(&self) -> Result<()> {
        self.watch.exit_on_change()
    }

    pub fn node(&self) -> NodeId {
        self.identity.lock().node
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.identity.lock().cluster
    }

    /// The newest level at which anything may be stored here.
    pub fn level(&self) -> Level {
        self.identity.lock().format
    }

    /// Durably shuts out the binaries that do not support `level`.
    pub fn raise_level(&self, level: Level) -> Result<()> {
        if level > Level::NEWEST {
            return Build::own().require_support(level);
        }
        self.revise(|identity| {
            identity.format = identity.format.max(level);
            Ok(())
        })
    }

    /// Durably ties the folder to a cluster. Refuses if it belongs to another.
    pub fn bind_cluster(&self, cluster: ClusterId) -> Result<()> {
        self.revise(|identity| match *identity.cluster.get_or_insert(cluster) {
            own if own == cluster => Ok(()),
            own => Err(ErrorKind::Incompatible.because(format!(
                "{} belongs to cluster {own}, but the servers given belong to {cluster}; \
                 check their addresses, and that their disks are mounted",
                self.path.display()
            ))),
        })
    }

    /// Mends the `identity` file or its spare, if one has been damaged since the folder was opened.
    pub fn mend_identity(&self) -> Result<()> {
        let (_unchanging, path) = (self.identity.lock(), self.path.join(IDENTITY_FILE));
        self.watch.rewrite(|| spare::mend(&path, is_sound_identity))
    }

    fn revise(&self, change: impl FnOnce(&mut IdentityFile) -> Result<()>) -> Result<()> {
        let mut identity = self.identity.lock();
        let mut next = *identity;
        change(&mut next)?;
        if next != *identity {
            self.watch.rewrite(|| write_identity(&self.path, next))?;
            *identity = next;
        }
        Ok(())
    }
}

/// Data without an identity is another program's, or a node's whose votes and replicas are unknown.
fn require_empty(path: &Path) -> Result<()> {
    for entry in fs::read_dir(path)? {
        let name = entry?.file_name();
        if name != "lost+found" && !name.as_encoded_bytes().starts_with(b".") {
            return Err(ErrorKind::InvalidInput.because(format!(
                "the folder holds {name:?} but no `{IDENTITY_FILE}` file; if a server made it, \
                 put that file back, and otherwise choose another --dir"
            )));
        }
    }
    Ok(())
}

fn checksum_line(body: &str) -> String {
    format!(
        "checksum {:016x}\n",
        xxhash_rust::xxh3::xxh3_64(body.as_bytes())
    )
}

fn write_identity(path: &Path, identity: IdentityFile) -> Result<()> {
    let IdentityFile {
        format,
        role,
        node,
        cluster,
    } = identity;
    let mut text = format!("format {format}\nrole {}\nnode {node}\n", role.name());
    if let Some(cluster) = cluster {
        text += &format!("cluster {cluster}\n");
    }
    text += &checksum_line(&text);
    spare::write(&path.join(IDENTITY_FILE), text.as_bytes(), format)
}

fn is_sound_identity(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let parts = text.rfind("checksum ").map(|at| text.split_at(at));
    parts.is_some_and(|(body, sum)| sum == checksum_line(body))
}

/// Such a folder is left just as it is.
fn is_of_later_version(identity: &[u8]) -> bool {
    let text = String::from_utf8_lossy(identity);
    let first = text.lines().next().unwrap_or_default();
    let format = first.strip_prefix("format ").and_then(|it| it.parse().ok());
    // A far later version may sum the file otherwise, and damage hardly adds a digit.
    format.is_some_and(|format: u32| {
        format >= 10 || (format > Level::NEWEST.0.into() && is_sound_identity(identity))
    })
}

fn parse_identity(text: &str, role: ServerKind) -> Result<IdentityFile> {
    let damaged = || {
        ErrorKind::Corrupt.because(format!(
            "the `{IDENTITY_FILE}` file is damaged; put back a sound copy, or set the folder aside and start on a new one"
        ))
    };
    let field = |name: &str| {
        text.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
    };
    let id = |hex: &str| u64::from_str_radix(hex, 16).map_err(|_| damaged());
    let format: u32 = field("format")
        .and_then(|n| n.parse().ok())
        .ok_or_else(damaged)?;
    if format > Level::NEWEST.0.into() {
        return Err(ErrorKind::Incompatible.because(format!(
            "the folder has format {format}, and this version reads up to {}; upgrade reckon",
            Level::NEWEST
        )));
    }
    let (body, checksum) = text.split_at(text.rfind("checksum ").ok_or_else(damaged)?);
    if checksum != checksum_line(body) {
        return Err(damaged());
    }
    let found = field("role").ok_or_else(damaged)?;
    if found != role.name() {
        return Err(ErrorKind::Incompatible.because(format!(
            "the folder belongs to a {found}, not a {}; choose another --dir",
            role.name()
        )));
    }
    Ok(IdentityFile {
        format: Level(format as u8),
        role,
        node: NodeId(id(field("node").ok_or_else(damaged)?)?),
        cluster: field("cluster").map(id).transpose()?.map(ClusterId),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn identity_survives_reopening_and_refuses_another_cluster() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("a/b");
        let folder = Folder::open(&path, ServerKind::Datanode).unwrap();
        let node = folder.node();
        folder.bind_cluster(ClusterId(1)).unwrap();
        let locked = Folder::open(&path, ServerKind::Datanode).unwrap_err();
        assert!(locked.to_string().contains("another server"), "{locked}");
        drop(folder);

        let wrong_role = Folder::open(&path, ServerKind::Metaserver).unwrap_err();
        assert_eq!(wrong_role.kind(), ErrorKind::Incompatible);
        let folder = Folder::open(&path, ServerKind::Datanode).unwrap();
        assert_eq!(
            (folder.node(), folder.cluster()),
            (node, Some(ClusterId(1)))
        );
        let refusal = folder.bind_cluster(ClusterId(2)).unwrap_err().to_string();
        assert!(refusal.contains("0000000000000001") && refusal.contains("0000000000000002"));
    }

    #[test]
    fn a_folder_with_data_but_no_identity_is_left_alone() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("lost+found")).unwrap();
        fs::write(root.path().join("thesis.tex"), "x").unwrap();
        assert!(Folder::open(root.path(), ServerKind::Datanode).is_err());
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 2);
        fs::remove_file(root.path().join("thesis.tex")).unwrap();
        Folder::open(root.path(), ServerKind::Datanode).unwrap();
    }

    #[test]
    fn a_folder_that_was_swapped_is_noticed_and_not_written_to() {
        let root = tempfile::tempdir().unwrap();
        let (path, aside) = (root.path().join("node"), root.path().join("aside"));
        let folder = Folder::open(&path, ServerKind::Datanode).unwrap();
        folder.bind_cluster(ClusterId(1)).unwrap();
        assert_eq!(folder.check_in_place(), Ok(()));
        fs::rename(&path, &aside).unwrap();
        assert!(folder.check_in_place().is_err());
        fs::create_dir(&path).unwrap();
        fs::copy(aside.join(IDENTITY_FILE), path.join(IDENTITY_FILE)).unwrap();
        assert!(folder.check_in_place().is_err());
        assert!(folder.raise_level(Level::NEWEST).is_err());
        let copy = Folder::open(&path, ServerKind::Datanode).unwrap();
        assert_eq!(copy.level(), Level::FIRST);
    }

    #[test]
    fn any_damage_to_the_identity_is_noticed() {
        let root = tempfile::tempdir().unwrap();
        let identity = IdentityFile {
            format: Level::FIRST,
            role: ServerKind::Datanode,
            node: NodeId(7),
            cluster: Some(ClusterId(9)),
        };
        write_identity(root.path(), identity).unwrap();
        let good = fs::read(root.path().join(IDENTITY_FILE)).unwrap();
        for position in 0..good.len() {
            let mut flipped = good.clone();
            flipped[position] ^= 1;
            for bad in [&flipped[..], &good[..position]] {
                assert!(
                    parse_identity(&String::from_utf8_lossy(bad), ServerKind::Datanode).is_err()
                );
            }
        }
    }
}
