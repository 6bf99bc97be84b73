//! The namespace as one map from paths to nodes, with the permission rules of HDFS.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use reckonfs_client::{
    ErrorKind::{self, *},
    XattrRule,
};

use super::{
    Answer, Op, Reply,
    op::{self, Replaces},
};

const READ: u16 = 4;
const WRITE: u16 = 2;
const EXECUTE: u16 = 1;

#[derive(Clone, Copy, Debug)]
pub struct User {
    pub name: &'static str,
    pub groups: &'static [&'static str],
}

impl User {
    /// The harness's superuser.
    pub const ADMIN: Self = Self {
        name: "admin",
        groups: &[],
    };

    fn is_admin(self) -> bool {
        self.name == Self::ADMIN.name
    }

    fn is(self, name: &str) -> bool {
        self.is_admin() || self.name == name
    }

    fn needs(self, access: u16, node: &Node) -> Result<(), ErrorKind> {
        let bits = if self.name == node.owner {
            node.mode >> 6
        } else if self.groups.contains(&node.group.as_str()) {
            node.mode >> 3
        } else {
            node.mode
        };
        ensure(self.is_admin() || bits & access == access, PermissionDenied)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Node {
    /// `None` for a directory.
    content: Option<Bytes>,
    /// If a put made the file, and nothing has written it since.
    version: Option<u8>,
    owner: String,
    group: String,
    mode: u16,
    accessed: Option<u64>,
    xattrs: BTreeMap<String, Bytes>,
}

impl Node {
    fn is_sticky(&self) -> bool {
        self.content.is_none() && self.mode & 0o1000 != 0
    }

    fn rewrite(&mut self, bytes: Bytes) {
        (self.content, self.version) = (Some(bytes), None);
    }

    fn bytes(&self) -> Result<Bytes, ErrorKind> {
        self.content.clone().ok_or(IsADirectory)
    }
}

/// The root's key is the empty string.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tree(BTreeMap<String, Node>);

fn ensure(holds: bool, otherwise: ErrorKind) -> Result<(), ErrorKind> {
    holds.then_some(()).ok_or(otherwise)
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Default for Tree {
    fn default() -> Self {
        let root = Node {
            content: None,
            version: None,
            owner: User::ADMIN.name.to_owned(),
            group: "supergroup".to_owned(),
            mode: 0o755,
            accessed: None,
            xattrs: BTreeMap::new(),
        };
        Self(BTreeMap::from([(String::new(), root)]))
    }
}

impl Tree {
    /// Every path but the root's, and whether it is a directory.
    pub fn paths(&self) -> impl Iterator<Item = (&str, bool)> {
        self.0
            .iter()
            .skip(1)
            .map(|(path, node)| (path.as_str(), node.content.is_none()))
    }

    /// Changes nothing if it fails.
    pub fn apply(&mut self, user: User, op: &Op) -> Answer {
        match op {
            Op::Mkdir { path, .. } => self.make(user, path, None, false)?,
            Op::Create { path, overwrite } => {
                self.make(user, path, Some(Bytes::new()), *overwrite)?
            }
            Op::Put {
                path,
                version,
                replaces,
                ..
            } => self.put(user, path, *version, *replaces)?,
            Op::Append { path, bytes } => {
                let node = self.open(user, path, WRITE)?;
                node.rewrite([node.bytes()?, bytes.clone()].concat().into());
            }
            Op::Rename {
                from,
                to,
                overwrite,
            } => self.rename(user, from, to, *overwrite)?,
            Op::Remove { path, recursive } => self.remove(user, path, *recursive)?,
            Op::Truncate { path, length } => {
                let node = self.open(user, path, WRITE)?;
                let bytes = node.bytes()?;
                ensure(*length <= bytes.len() as u64, InvalidInput)?;
                node.rewrite(bytes.slice(..*length as usize));
            }
            Op::Concat { path, sources } => self.concat(user, path, sources)?,
            Op::Chmod { path, mode } => self.owned(user, path)?.mode = *mode,
            Op::Chown { path, owner, group } => {
                let node = self.owned(user, path)?;
                let own_group =
                    |group: &String| user.is_admin() || user.groups.contains(&group.as_str());
                ensure(owner.iter().all(|owner| user.is(owner)), PermissionDenied)?;
                ensure(group.iter().all(own_group), PermissionDenied)?;
                node.owner = owner.clone().unwrap_or(node.owner.clone());
                node.group = group.clone().unwrap_or(node.group.clone());
            }
            Op::SetAccessed { path, millis } => {
                self.open(user, path, WRITE)?.accessed = Some(*millis)
            }
            Op::SetXattr {
                path,
                name,
                value,
                rule,
            } => {
                let xattrs = self.xattrs_to_change(user, path, name)?;
                match (rule, xattrs.contains_key(name)) {
                    (XattrRule::Create, true) => return Err(AlreadyExists),
                    (XattrRule::Replace, false) => return Err(NoSuchAttribute),
                    _ => xattrs.insert(name.clone(), value.clone()),
                };
            }
            Op::RemoveXattr { path, name } => {
                self.xattrs_to_change(user, path, name)?
                    .remove(name)
                    .ok_or(NoSuchAttribute)?;
            }
            read => return self.read(user, read),
        }
        Ok(Reply::Done)
    }

    fn read(&mut self, user: User, op: &Op) -> Answer {
        Ok(match op {
            Op::Stat(path) => {
                let node = self.open(user, path, 0)?.clone();
                Reply::Status {
                    is_dir: node.content.is_none(),
                    length: node.content.map_or(0, |bytes| bytes.len() as u64),
                    owner: node.owner,
                    group: node.group,
                    mode: node.mode,
                    accessed: node.accessed,
                }
            }
            Op::Read(path) => Reply::Bytes(self.open(user, path, READ)?.bytes()?),
            Op::Xattrs(path) => {
                let mut xattrs = self.open(user, path, READ)?.xattrs.clone();
                xattrs.retain(|name, _| user.is_admin() || !name.starts_with("trusted."));
                Reply::Xattrs(xattrs)
            }
            Op::List(path) => {
                let node = self.open(user, path, 0)?;
                ensure(node.content.is_none(), NotADirectory)?;
                user.needs(READ | EXECUTE, node)?;
                let names = self
                    .children(path)
                    .map(|(child, _)| child[path.len() + 1..].to_owned());
                Reply::Names(names.collect())
            }
            Op::Summary(path) => {
                self.open(user, path, 0)?;
                let (mut files, mut directories, mut bytes) = (0, 0, 0);
                for (_, node) in self.within(path) {
                    match &node.content {
                        Some(content) => (files, bytes) = (files + 1, bytes + content.len() as u64),
                        None => {
                            user.needs(READ | EXECUTE, node)?;
                            directories += 1;
                        }
                    }
                }
                Reply::Totals {
                    files,
                    directories,
                    bytes,
                }
            }
            change => unreachable!("{change:?} is no read"),
        })
    }

    fn within(&self, top: &str) -> impl Iterator<Item = (&String, &Node)> {
        self.0.iter().filter(move |(path, _)| is_within(path, top))
    }

    fn children(&self, top: &str) -> impl Iterator<Item = (&String, &Node)> {
        self.0
            .iter()
            .filter(move |(path, _)| !path.is_empty() && parent(path) == top)
    }

    fn traverse(&self, user: User, path: &str) -> Result<(), ErrorKind> {
        path.match_indices('/').try_for_each(|(end, _)| {
            let ancestor = self.0.get(&path[..end]).ok_or(NotFound)?;
            ensure(ancestor.content.is_none(), NotADirectory)?;
            user.needs(EXECUTE, ancestor)
        })
    }

    fn open(&mut self, user: User, path: &str, access: u16) -> Result<&mut Node, ErrorKind> {
        self.traverse(user, path)?;
        let node = self.0.get_mut(path).ok_or(NotFound)?;
        user.needs(access, node)?;
        Ok(node)
    }

    fn owned(&mut self, user: User, path: &str) -> Result<&mut Node, ErrorKind> {
        let node = self.open(user, path, 0)?;
        ensure(user.is(&node.owner), PermissionDenied)?;
        Ok(node)
    }

    fn xattrs_to_change(
        &mut self,
        user: User,
        path: &str,
        name: &str,
    ) -> Result<&mut BTreeMap<String, Bytes>, ErrorKind> {
        let node = self.open(user, path, 0)?;
        ensure(
            user.is_admin() || !name.starts_with("trusted."),
            PermissionDenied,
        )?;
        match node.is_sticky() {
            true => ensure(user.is(&node.owner), PermissionDenied)?,
            false => user.needs(WRITE, node)?,
        }
        Ok(&mut node.xattrs)
    }

    fn may_unlink(&self, user: User, path: &str) -> Result<(), ErrorKind> {
        let (directory, node) = (&self.0[parent(path)], &self.0[path]);
        user.needs(WRITE, directory)?;
        let owns_either = user.is(&directory.owner) || user.is(&node.owner);
        ensure(!directory.is_sticky() || owns_either, PermissionDenied)
    }

    fn make(
        &mut self,
        user: User,
        path: &str,
        content: Option<Bytes>,
        overwrite: bool,
    ) -> Result<(), ErrorKind> {
        self.traverse(user, path)?;
        if let Some(old) = self.0.get(path) {
            ensure(overwrite, AlreadyExists)?;
            old.bytes()?;
            user.needs(WRITE, old)?;
        }
        let directory = &self.0[parent(path)];
        user.needs(WRITE, directory)?;
        let node = Node {
            mode: if content.is_some() { 0o644 } else { 0o755 },
            content,
            version: None,
            owner: user.name.to_owned(),
            group: directory.group.clone(),
            accessed: None,
            xattrs: BTreeMap::new(),
        };
        self.0.insert(path.to_owned(), node);
        Ok(())
    }

    fn put(
        &mut self,
        user: User,
        path: &str,
        version: u8,
        replaces: Replaces,
    ) -> Result<(), ErrorKind> {
        self.traverse(user, path)?;
        user.needs(WRITE, &self.0[parent(path)])?;
        let old = self.0.get(path);
        old.map(Node::bytes).transpose()?;
        if let Replaces::Version(expected) = replaces {
            ensure(
                old.ok_or(NotFound)?.version == Some(expected),
                AlreadyExists,
            )?;
        }
        let overwrite = !matches!(replaces, Replaces::Nothing);
        self.make(user, path, Some(op::version(version).0), overwrite)?;
        self.open(user, path, 0)?.version = Some(version);
        Ok(())
    }

    fn remove(&mut self, user: User, top: &str, recursive: bool) -> Result<(), ErrorKind> {
        self.open(user, top, 0)?;
        self.may_unlink(user, top)?;
        for (path, _) in self.within(top).filter(|(path, _)| *path != top) {
            ensure(recursive, DirectoryNotEmpty)?;
            user.needs(READ | WRITE | EXECUTE, &self.0[parent(path)])?;
            self.may_unlink(user, path)?;
        }
        self.0.retain(|path, _| !is_within(path, top));
        Ok(())
    }

    fn rename(
        &mut self,
        user: User,
        from: &str,
        to: &str,
        overwrite: bool,
    ) -> Result<(), ErrorKind> {
        let is_dir = self.open(user, from, 0)?.content.is_none();
        if is_within(from, to) {
            ensure(overwrite, AlreadyExists)?;
            return ensure(
                from == to,
                if is_dir {
                    DirectoryNotEmpty
                } else {
                    IsADirectory
                },
            );
        }
        ensure(
            !is_within(to, from),
            if is_dir { InvalidInput } else { NotADirectory },
        )?;
        self.traverse(user, to)?;
        self.may_unlink(user, from)?;
        user.needs(WRITE, &self.0[parent(to)])?;
        if let Some(old) = self.0.get(to) {
            ensure(overwrite, AlreadyExists)?;
            self.may_unlink(user, to)?;
            ensure(
                old.content.is_none() == is_dir,
                if is_dir { NotADirectory } else { IsADirectory },
            )?;
            ensure(self.children(to).next().is_none(), DirectoryNotEmpty)?;
        }
        let moved: Vec<_> = self
            .0
            .extract_if(.., |path, _| is_within(path, from))
            .collect();
        self.0.extend(
            moved
                .into_iter()
                .map(|(path, node)| (format!("{to}{}", &path[from.len()..]), node)),
        );
        Ok(())
    }

    fn concat(&mut self, user: User, path: &String, sources: &[String]) -> Result<(), ErrorKind> {
        let distinct: BTreeSet<_> = sources.iter().chain([path]).collect();
        ensure(distinct.len() == sources.len() + 1, InvalidInput)?;
        self.open(user, path, WRITE)?;
        sources
            .iter()
            .try_for_each(|source| self.traverse(user, source))?;
        let mut parts = Vec::new();
        for source in sources {
            self.open(user, source, READ)?;
            self.may_unlink(user, source)?;
            parts.push(self.0[source].bytes()?);
        }
        let node = self.open(user, path, 0)?;
        parts.insert(0, node.bytes()?);
        node.rewrite(parts.concat().into());
        self.0.retain(|other, _| !sources.contains(other));
        Ok(())
    }
}
