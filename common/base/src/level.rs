//! Feature levels, by which messages and stored values grow without breaking older versions.
//!
//! Postcard is positional, so both ends must agree on which fields there are. They agree on a
//! *level*: a connection uses the newest that both ends support, and a stored value starts with
//! the oldest that can express it. Whatever came after 0.1.0 names the level that added it:
//!
//! | Addition | Mark | Sent to an older peer |
//! |---|---|---|
//! | A field that may go missing | `#[serde(with = "Optional::<2>")]` | It is left out |
//! | A field that must not | `#[serde(with = "Required::<2>")]` | Fails, unless it has its default |
//! | A variant or a method, at the end | A field or argument of type [`Since<2>`] | Fails |
//!
//! Nothing newer than the cluster's level may be stored, so that the old binary can come back.

use std::{
    cell::Cell,
    fmt,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::{ErrorKind, Result, failpoint};

/// The command that raises a cluster's level.
pub const FINISH_COMMAND: &str = "`reckon admin upgrade finish`";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Level(pub u8);

impl Level {
    /// That of 0.1.0.
    pub const FIRST: Self = Self(1);
    /// All that is built between two releases shares one level.
    pub const NEWEST: Self = Self(2);

    /// Refuses a feature that was asked for before the cluster, which is at `self`, has its level.
    pub fn require(self, needed: Self, feature: impl fmt::Display) -> Result<()> {
        if self >= needed {
            return Ok(());
        }
        Err(ErrorKind::Incompatible.because(format!(
            "{feature} needs feature level {needed}, and the cluster is at {self}; \
             upgrade every server, and run {FINISH_COMMAND}"
        )))
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A `reckon` binary. The default is 0.1.0, the only one that does not say what it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Build {
    /// The newest that it supports. It supports all earlier ones too.
    pub level: Level,
    pub version: String,
}

impl Build {
    pub fn own() -> &'static Self {
        static OWN: LazyLock<Build> = LazyLock::new(|| match failpoint::enabled("pose-as-0.1.0") {
            true => Build::default(),
            false => Build {
                level: Level::NEWEST,
                version: env!("CARGO_PKG_VERSION").to_owned(),
            },
        });
        &OWN
    }

    /// Refuses a server of this build a place in a cluster that is past it.
    pub fn require_support(&self, cluster: Level) -> Result<()> {
        if self.level >= cluster {
            return Ok(());
        }
        Err(ErrorKind::Incompatible.because(format!(
            "the cluster is at feature level {cluster}, so a server that runs {self} must be upgraded"
        )))
    }
}

impl Default for Build {
    fn default() -> Self {
        Self {
            level: Level::FIRST,
            version: "0.1.0".to_owned(),
        }
    }
}

impl fmt::Display for Build {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (level {})", self.version, self.level)
    }
}

/// The level that a process knows its cluster to have reached. Clones share it, and it never falls.
#[derive(Clone, Debug, Default)]
pub struct ClusterLevel(Arc<AtomicU8>);

impl ClusterLevel {
    pub fn get(&self) -> Level {
        Level(self.0.load(SeqCst)).max(Level::FIRST)
    }

    pub fn raise(&self, level: Level) {
        self.0.fetch_max(level.0, SeqCst);
    }
}

/// What becomes of an [`Optional`] field that is too new to be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    Allowed,
    Refused,
}

#[derive(Clone, Copy)]
struct LevelScope {
    level: Level,
    loss: Loss,
    /// The level of the addition that could not be written or read.
    needed: Option<Level>,
}

thread_local! {
    /// Serde passes no context to a field. Outside any scope, values have their first shape.
    static SCOPE: Cell<LevelScope> = const {
        Cell::new(LevelScope { level: Level::FIRST, loss: Loss::Refused, needed: None })
    };
}

/// Puts the outer scope back when it is dropped.
pub(crate) struct ScopeGuard(LevelScope);

impl ScopeGuard {
    #[inline]
    pub fn enter(level: Level, loss: Loss) -> Self {
        let needed = None;
        Self(SCOPE.replace(LevelScope {
            level,
            loss,
            needed,
        }))
    }
}

impl Drop for ScopeGuard {
    #[inline]
    fn drop(&mut self) {
        SCOPE.set(self.0);
    }
}

/// Encodes or decodes at `level`. If that failed on a newer addition, also gives its level.
pub fn scoped<T>(level: Level, loss: Loss, work: impl FnOnce() -> T) -> (T, Option<Level>) {
    let _scope = ScopeGuard::enter(level, loss);
    (work(), SCOPE.get().needed)
}

/// Encodes or decodes with every addition.
pub fn newest<T>(work: impl FnOnce() -> T) -> T {
    scoped(Level::NEWEST, Loss::Refused, work).0
}

fn is_in_scope<const LEVEL: u8>() -> bool {
    const { assert!(Level::FIRST.0 < LEVEL && LEVEL <= Level::NEWEST.0) };
    SCOPE.get().level >= Level(LEVEL)
}

fn too_new(level: u8) -> String {
    let needed = Some(Level(level));
    SCOPE.set(LevelScope {
        needed,
        ..SCOPE.get()
    });
    format!("it needs feature level {level}")
}

/// Marks a variant or a method as added at `LEVEL`. It takes no bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Since<const LEVEL: u8>;

impl<const LEVEL: u8> Serialize for Since<LEVEL> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match is_in_scope::<LEVEL>() {
            true => serializer.serialize_unit(),
            false => Err(ser::Error::custom(too_new(LEVEL))),
        }
    }
}

impl<'de, const LEVEL: u8> Deserialize<'de> for Since<LEVEL> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match is_in_scope::<LEVEL>() {
            true => <()>::deserialize(deserializer).map(|()| Self),
            false => Err(de::Error::custom(too_new(LEVEL))),
        }
    }
}

/// For a field added at `LEVEL` that an older peer must not be left ignorant of.
pub struct Required<const LEVEL: u8>;

impl<const LEVEL: u8> Required<LEVEL> {
    pub fn serialize<T, S>(value: &T, serializer: S) -> Result<S::Ok, S::Error>
    where
        T: Serialize + Default + PartialEq,
        S: Serializer,
    {
        if is_in_scope::<LEVEL>() {
            value.serialize(serializer)
        } else if *value == T::default() {
            serializer.serialize_unit()
        } else {
            Err(ser::Error::custom(too_new(LEVEL)))
        }
    }

    pub fn deserialize<'de, T, D>(deserializer: D) -> Result<T, D::Error>
    where
        T: Deserialize<'de> + Default,
        D: Deserializer<'de>,
    {
        match is_in_scope::<LEVEL>() {
            true => T::deserialize(deserializer),
            false => Ok(T::default()),
        }
    }
}

/// For a field added at `LEVEL` that an older peer can do without. Storage never drops it.
pub struct Optional<const LEVEL: u8>;

impl<const LEVEL: u8> Optional<LEVEL> {
    pub fn serialize<T, S>(value: &T, serializer: S) -> Result<S::Ok, S::Error>
    where
        T: Serialize + Default + PartialEq,
        S: Serializer,
    {
        match !is_in_scope::<LEVEL>() && SCOPE.get().loss == Loss::Allowed {
            true => serializer.serialize_unit(),
            false => Required::<LEVEL>::serialize(value, serializer),
        }
    }

    pub fn deserialize<'de, T, D>(deserializer: D) -> Result<T, D::Error>
    where
        T: Deserialize<'de> + Default,
        D: Deserializer<'de>,
    {
        Required::<LEVEL>::deserialize(deserializer)
    }
}
