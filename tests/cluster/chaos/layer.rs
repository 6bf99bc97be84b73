//! Builds `layer.c`, and puts servers on its disk, which can lose power, fill up or fail.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use crate::harness::Node;

const BAD_SYNCS: &str = "CHAOS_BAD_SYNCS";
const READ_ONLY: &str = "CHAOS_READ_ONLY";

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let build = tempfile::tempdir_in(folder).unwrap();
    let (source, built) = (build.path().join("layer.c"), build.path().join("layer.so"));
    fs::write(&source, include_str!("layer.c")).unwrap();
    let mut compile = Command::new("cc");
    compile.args(["-shared", "-fPIC", "-O2", "-pthread", "-o"]);
    let status = compile.arg(&built).arg(source).status();
    assert!(status.expect("the tests need a C compiler, `cc`").success());
    // Renamed into place, since another test run may be loading it.
    let library = folder.join("chaos-layer.so");
    fs::rename(built, &library).unwrap();
    library
});

pub fn preload(node: &Node) {
    node.env("LD_PRELOAD", LIBRARY.to_str().unwrap());
}

/// Counts from the server's next start.
pub fn set_clock_ahead(node: &Node, seconds: i64) {
    preload(node);
    node.env("CHAOS_CLOCK", &seconds.to_string());
}

/// A server's disk. It keeps apart the bytes and the names that have been synced.
#[derive(Clone)]
pub struct Disk {
    data: PathBuf,
    synced: PathBuf,
    full: PathBuf,
}

impl Disk {
    /// Counts from the server's next start.
    pub fn under(node: &Node) -> Self {
        fs::create_dir_all(node.dir()).unwrap();
        let data = node.dir().canonicalize().unwrap();
        let disk = Self {
            synced: data.with_file_name("synced"),
            full: data.with_file_name("full"),
            data,
        };
        fs::create_dir_all(&disk.synced).unwrap();
        preload(node);
        node.env("CHAOS_DATA", disk.data.to_str().unwrap());
        node.env("CHAOS_SYNCED", disk.synced.to_str().unwrap());
        node.env("CHAOS_SLOW", disk.slow_file().to_str().unwrap());
        disk
    }

    /// From the server's next start, a sync costs no copy of the file, and power cannot be cut.
    pub fn bypass(&self, node: &Node) {
        node.env(
            "CHAOS_DATA",
            self.data.with_file_name("nothing").to_str().unwrap(),
        );
    }

    fn slow_file(&self) -> PathBuf {
        self.data.with_file_name("slow")
    }

    /// Makes each sync take this long, until [`Self::speed_up`].
    pub fn slow_down(&self, milliseconds: u32) {
        fs::write(self.slow_file(), milliseconds.to_string()).unwrap();
    }

    pub fn speed_up(&self) {
        fs::remove_file(self.slow_file()).unwrap();
    }

    /// Lets [`Self::fill`] work from the server's next start, at the cost of a check on each write.
    pub fn fillable(self, node: &Node) -> Self {
        node.env("CHAOS_FULL", self.full.to_str().unwrap());
        self
    }

    /// As [`Self::fillable`], for [`Self::fail_syncs`] and [`Self::turn_read_only`].
    pub fn breakable(self, node: &Node) -> Self {
        for fault in [BAD_SYNCS, READ_ONLY] {
            node.env(fault, self.trigger(fault).to_str().unwrap());
        }
        self
    }

    fn trigger(&self, fault: &str) -> PathBuf {
        self.data.with_file_name(fault)
    }

    pub fn fail_syncs(&self) {
        fs::write(self.trigger(BAD_SYNCS), "").unwrap();
    }

    pub fn turn_read_only(&self) {
        fs::write(self.trigger(READ_ONLY), "").unwrap();
    }

    pub fn turn_writable(&self) {
        fs::remove_file(self.trigger(READ_ONLY)).unwrap();
    }

    pub fn fill(&self) {
        fs::write(&self.full, "").unwrap();
    }

    pub fn make_room(&self) {
        fs::remove_file(&self.full).unwrap();
    }

    /// Drops all that was never synced. The server must be dead.
    pub fn lose_power(&self) {
        // Without it, the server died before it could write anything.
        if self.synced.join("root").exists() {
            fs::remove_dir_all(&self.data).unwrap();
            self.restore_folder("root", &self.data);
            empty(&self.synced);
        }
    }

    /// The server must be dead.
    pub fn wipe(&self) {
        empty(&self.data);
        empty(&self.synced);
    }

    /// A file or folder whose name was synced, but not its content, comes back empty.
    fn restore_folder(&self, key: &str, folder: &Path) {
        fs::create_dir(folder).unwrap();
        let entries = fs::read_to_string(self.synced.join(key)).unwrap_or_default();
        for (key, name) in entries.lines().filter_map(|line| line.split_once(' ')) {
            let (copy, path) = (self.synced.join(key), folder.join(name));
            match (key.starts_with('d'), copy.exists()) {
                (true, _) => self.restore_folder(key, &path),
                (false, true) => drop(fs::copy(copy, path).unwrap()),
                (false, false) => fs::write(path, "").unwrap(),
            }
        }
    }
}

fn empty(folder: &Path) {
    fs::remove_dir_all(folder).unwrap();
    fs::create_dir(folder).unwrap();
}
