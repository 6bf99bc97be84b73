//! Child processes that cannot outlive the test.

use std::{
    env, fs, io,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, ChildStdin, Command, ExitStatus},
    sync::{LazyLock, mpsc},
    thread,
};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

use super::wait_for;

/// The `reckon` under test.
pub fn binary() -> PathBuf {
    env::var_os("RECKON_TEST_BINARY").map_or(env!("CARGO_BIN_EXE_reckon").into(), PathBuf::from)
}

/// The `reckon` of an earlier release, which `tools/upgrade/check` builds.
pub fn released_binary() -> PathBuf {
    let path = env::var_os("RECKON_TEST_RELEASE");
    path.expect("run this test through tools/upgrade/check")
        .into()
}

/// A command for `reckon` that inherits none of the caller's `RECKON_` settings.
pub(super) fn clean_command(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"RECKON_") && name != "RECKON_LOG" {
            command.env_remove(name);
        }
    }
    command
}

type SpawnRequest = (Command, mpsc::Sender<io::Result<Child>>);

/// The kernel sends the death signal when the spawning *thread* ends, so one thread spawns all.
static SPAWNER: LazyLock<mpsc::Sender<SpawnRequest>> = LazyLock::new(|| {
    let (sender, requests) = mpsc::channel::<SpawnRequest>();
    thread::spawn(move || {
        for (mut command, reply) in requests {
            reply.send(command.spawn()).expect("the caller waits");
        }
    });
    sender
});

/// Killed when dropped, and when the test binary dies.
pub struct Process(Mutex<Child>);

impl Process {
    pub fn spawn(mut command: Command) -> Self {
        // SAFETY: the hook makes one system call, and neither allocates nor locks.
        #[allow(unsafe_code)]
        unsafe {
            command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?));
        }
        let description = format!("{command:?}");
        let (reply, spawned) = mpsc::channel();
        SPAWNER.send((command, reply)).unwrap();
        match spawned.recv().unwrap() {
            Ok(child) => Self(Mutex::new(child)),
            Err(error) => panic!("cannot run {description}: {error}"),
        }
    }

    pub fn id(&self) -> u32 {
        self.0.lock().id()
    }

    /// The pipe to its standard input, if it was given one.
    pub fn take_stdin(&self) -> Option<ChildStdin> {
        self.0.lock().stdin.take()
    }

    /// `None` while it runs.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.0.lock().try_wait().unwrap()
    }

    pub async fn exited(&self) -> ExitStatus {
        wait_for("a process exits", async || self.exit_status()).await
    }

    /// Does nothing once the process has exited, since its id may be reused.
    pub fn signal(&self, signal: Signal) {
        let mut child = self.0.lock();
        if child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&child), signal).unwrap();
        }
    }

    /// kill -9, and waits until it is gone.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        self.0.lock().wait().unwrap();
    }

    /// The most bytes it has had resident; `None` once it has exited.
    pub fn peak_memory(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))?;
        let kibibytes: u64 = line.split_whitespace().next()?.parse().ok()?;
        Some(kibibytes << 10)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
