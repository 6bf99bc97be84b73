//! Runs one `reckon` command, and checks how it ended.

use std::{
    ffi::OsStr,
    fs::File,
    io::{Read, Seek, Write},
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use serde_json::Value;

use super::{
    PATIENCE,
    process::{Process, binary, clean_command},
};

/// `reckon ARGS`, aimed at no cluster. Await it for its [`Outcome`].
pub fn reckon(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Invocation {
    reckon_from(&binary(), args)
}

/// As [`reckon`], with another binary.
pub fn reckon_from(binary: &Path, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Invocation {
    let mut command = clean_command(binary);
    command.args(args).stdin(Stdio::null());
    Invocation {
        command,
        timeout: PATIENCE,
    }
}

#[must_use = "a command runs only when awaited"]
pub struct Invocation {
    command: Command,
    timeout: Duration,
}

impl Invocation {
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn without_env(mut self, name: &str) -> Self {
        self.command.env_remove(name);
        self
    }

    pub fn current_dir(mut self, dir: impl AsRef<Path>) -> Self {
        self.command.current_dir(dir);
        self
    }

    pub fn stdin(mut self, bytes: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file.rewind().unwrap();
        self.command.stdin(file);
        self
    }

    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Runs it through another program, such as `["nice"]`. Call this before `stdin`.
    pub fn through(mut self, wrapper: &[&str]) -> Self {
        let mut command = Command::new(wrapper[0]);
        command.args(&wrapper[1..]).stdin(Stdio::null());
        command.arg(self.command.get_program());
        command.args(self.command.get_args());
        for (name, value) in self.command.get_envs() {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        self.command = command;
        self
    }

    /// For a test that wires the pipes itself, and then calls [`Process::spawn`].
    pub fn into_command(self) -> Command {
        self.command
    }

    async fn run(mut self) -> Outcome {
        let args: Vec<_> = self.command.get_args().collect();
        let description = format!("reckon {args:?}");
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.command.stdout(stdout.try_clone().unwrap());
        self.command.stderr(stderr.try_clone().unwrap());
        let process = Process::spawn(self.command);
        let started = Instant::now();
        let mut peak_memory = 0;
        let status = loop {
            peak_memory = process.peak_memory().unwrap_or(peak_memory);
            if let Some(status) = process.exit_status() {
                break status;
            }
            if started.elapsed() > self.timeout {
                process.kill();
                let said = contents(stderr);
                panic!("{description} hangs: {}", String::from_utf8_lossy(&said));
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        };
        Outcome {
            description,
            code: status.code(),
            stdout: contents(stdout),
            stderr: String::from_utf8_lossy(&contents(stderr)).into_owned(),
            peak_memory,
        }
    }
}

impl IntoFuture for Invocation {
    type Output = Outcome;
    type IntoFuture = BoxFuture<'static, Outcome>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

fn contents(mut file: File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    bytes
}

#[derive(Debug)]
#[must_use = "check the outcome with `ok` or `fails`"]
pub struct Outcome {
    description: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
    /// The most resident bytes seen while it ran.
    pub peak_memory: u64,
}

impl Outcome {
    /// Asserts exit status 0, and returns standard output.
    #[track_caller]
    pub fn ok(&self) -> String {
        self.assert_code(0);
        self.text()
    }

    /// Asserts this exit status, and returns standard error.
    #[track_caller]
    pub fn fails(&self, code: i32) -> &str {
        self.assert_code(code);
        &self.stderr
    }

    /// Asserts this exit status, and one line on standard error that holds all of `words`.
    #[track_caller]
    pub fn refuses(&self, code: i32, words: &[&str]) {
        let complaint = self.fails(code);
        let is_clear = complaint.starts_with("reckon: ")
            && complaint.lines().count() == 1
            && words.iter().all(|word| complaint.contains(word));
        assert!(
            is_clear,
            "no one line with {words:?}: {}",
            self.transcript()
        );
    }

    /// Standard output as one JSON value, whatever the exit status.
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("{}\nprinted no JSON: {error}", self.transcript()),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    fn assert_code(&self, code: i32) {
        assert_eq!(self.code, Some(code), "{}", self.transcript());
    }

    fn transcript(&self) -> String {
        let stdout: String = self.text().chars().take(4000).collect();
        format!("{}\n{stdout}{}", self.description, self.stderr)
    }
}
