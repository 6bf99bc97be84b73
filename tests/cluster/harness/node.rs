//! One server: its command line, its folder and its process.

use std::{
    fs::{self, File},
    net::Ipv4Addr,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    process::{ExitStatus, Stdio},
    sync::Arc,
};

use parking_lot::Mutex;
use rustix::process::Signal;
use tokio::net::TcpStream;
use walkdir::WalkDir;

use super::{
    process::{Process, binary, clean_command},
    wait_until,
};

const PORT: u16 = 7400;
const METRICS_PORT: u16 = 7401;
const HTTP_PORT: u16 = 9870;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Metaserver,
    Datanode,
    Gateway,
    Dev,
}

impl Role {
    pub(super) fn command(self) -> &'static str {
        match self {
            Self::Metaserver => "metaserver",
            Self::Datanode => "datanode",
            Self::Gateway => "gateway",
            Self::Dev => "dev",
        }
    }
}

/// A handle to a server, running or not. Changes to its flags count from its next start.
#[derive(Clone)]
pub struct Node {
    role: Role,
    home: PathBuf,
    state: Arc<Mutex<State>>,
}

struct State {
    binary: PathBuf,
    host: Ipv4Addr,
    flags: Vec<(String, String)>,
    env: Vec<(String, String)>,
    process: Option<Arc<Process>>,
}

impl Node {
    pub(super) fn new(role: Role, home: PathBuf, host: Ipv4Addr) -> Self {
        fs::create_dir_all(home.join("failpoints")).unwrap();
        let state = Arc::new(Mutex::new(State {
            binary: binary(),
            host,
            flags: Vec::new(),
            env: Vec::new(),
            process: None,
        }));
        Self { role, home, state }
    }

    pub fn role(&self) -> Role {
        self.role
    }

    /// Such as `datanode-2`.
    pub fn name(&self) -> &str {
        self.home.file_name().unwrap().to_str().unwrap()
    }

    /// Its `--listen` address.
    pub fn address(&self) -> String {
        match self.role {
            Role::Gateway => self.http_address(),
            _ => self.at_port(PORT),
        }
    }

    /// Where a gateway or `dev` serves WebHDFS and the console.
    pub fn http_address(&self) -> String {
        self.at_port(HTTP_PORT)
    }

    /// Its `--metrics` address.
    pub fn metrics_address(&self) -> String {
        self.at_port(METRICS_PORT)
    }

    fn at_port(&self, port: u16) -> String {
        format!("{}:{port}", self.state.lock().host)
    }

    /// Its `--dir`.
    pub fn dir(&self) -> PathBuf {
        self.home.join("data")
    }

    /// The room that its folder takes.
    pub fn disk_bytes(&self) -> u64 {
        let entries = WalkDir::new(self.dir()).into_iter().flatten();
        let sizes = entries.filter_map(|entry| fs::metadata(entry.path()).ok());
        let files = sizes.filter(|metadata| metadata.is_file());
        files.map(|metadata| metadata.blocks() * 512).sum()
    }

    /// All that it has printed, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.home.join("log")).unwrap_or_default()).into_owned()
    }

    /// Sets or replaces a flag, such as `("--rack", "a")`. A switch takes an empty value.
    pub fn flag(&self, name: &str, value: &str) -> &Self {
        self.remove_flag(name);
        self.state.lock().flags.push((name.into(), value.into()));
        self
    }

    pub fn remove_flag(&self, name: &str) -> &Self {
        self.state.lock().flags.retain(|(flag, _)| flag != name);
        self
    }

    pub fn env(&self, name: &str, value: &str) -> &Self {
        self.state.lock().env.push((name.into(), value.into()));
        self
    }

    pub fn use_binary(&self, binary: PathBuf) -> &Self {
        self.state.lock().binary = binary;
        self
    }

    /// Gives it another address, such as `cluster.subnet().fresh_host()`.
    pub fn move_to(&self, host: Ipv4Addr) -> &Self {
        self.state.lock().host = host;
        self
    }

    /// Starts the process, and does not wait for it to listen.
    pub fn spawn(&self) {
        assert!(!self.is_running(), "{} runs already", self.name());
        let mut command = clean_command(&self.state.lock().binary);
        command.arg(self.role.command());
        command.args(["--listen", &self.address()]);
        command.args(["--metrics", &self.metrics_address()]);
        if self.role != Role::Gateway {
            command.arg("--dir").arg(self.dir());
        }
        if self.role == Role::Dev {
            command.args(["--http", &self.http_address()]);
        }
        let mut state = self.state.lock();
        for (name, value) in &state.flags {
            command.arg(name).args((!value.is_empty()).then_some(value));
        }
        command.env("RECKON_FAILPOINTS", self.home.join("failpoints"));
        command.envs(state.env.clone());
        let mut append = File::options();
        let log = append.create(true).append(true).open(self.home.join("log"));
        let log = log.unwrap();
        command.stdin(Stdio::null());
        command.stdout(log.try_clone().unwrap()).stderr(log);
        state.process = Some(Arc::new(Process::spawn(command)));
    }

    /// Starts the process, and waits until it listens.
    pub async fn start(&self) {
        self.spawn();
        self.listening().await;
    }

    pub async fn listening(&self) {
        wait_until(&format!("{} listens", self.name()), async || {
            assert!(self.is_running(), "{} has exited", self.name());
            TcpStream::connect(self.address()).await.is_ok()
        })
        .await;
    }

    /// Its latest process.
    pub fn process(&self) -> Arc<Process> {
        let process = self.state.lock().process.clone();
        process.expect("the node was never started")
    }

    pub fn is_running(&self) -> bool {
        let process = self.state.lock().process.clone();
        process.is_some_and(|process| process.exit_status().is_none())
    }

    /// kill -9.
    pub fn kill(&self) {
        if self.is_running() {
            self.process().kill();
        }
    }

    /// SIGTERM, and waits until it has exited.
    pub async fn terminate(&self) -> ExitStatus {
        let process = self.process();
        process.signal(Signal::TERM);
        process.exited().await
    }

    /// kill -9 if it runs, then [`Self::start`].
    pub async fn restart(&self) {
        self.kill();
        self.start().await;
    }

    /// SIGSTOP.
    pub fn freeze(&self) {
        self.process().signal(Signal::STOP);
    }

    /// SIGCONT.
    pub fn thaw(&self) {
        self.process().signal(Signal::CONT);
    }

    /// kill -9, and empties its folder.
    pub fn wipe(&self) {
        self.kill();
        fs::remove_dir_all(self.dir()).unwrap();
    }

    /// kill -9, and takes its folder away, as a boot without its disk would.
    pub fn unmount(&self) {
        self.kill();
        fs::rename(self.dir(), self.home.join("disk")).unwrap();
    }

    /// kill -9, and brings back the folder that [`Self::unmount`] took.
    pub fn mount(&self) {
        self.kill();
        self.mount_under_it();
    }

    /// The same while it runs. The folder that it had is then at [`Self::hidden_dir`].
    pub fn mount_under_it(&self) {
        if self.hidden_dir().exists() {
            fs::remove_dir_all(self.hidden_dir()).unwrap();
        }
        fs::rename(self.dir(), self.hidden_dir()).unwrap();
        fs::rename(self.home.join("disk"), self.dir()).unwrap();
    }

    pub fn hidden_dir(&self) -> PathBuf {
        self.home.join("hidden")
    }

    /// The file that arms this failpoint, for one that reads its contents.
    pub fn failpoint(&self, name: &str) -> PathBuf {
        self.home.join("failpoints").join(name)
    }

    /// Makes the server stop at this failpoint until it is released. It stays armed over a restart.
    pub fn arm(&self, name: &str) {
        if self.has_reached(name) {
            fs::remove_file(self.failpoint(&format!("{name}.reached"))).unwrap();
        }
        fs::write(self.failpoint(name), "").unwrap();
    }

    pub fn has_reached(&self, name: &str) -> bool {
        self.failpoint(&format!("{name}.reached")).exists()
    }

    pub async fn reached(&self, name: &str) {
        let what = format!("{} reaches {name}", self.name());
        wait_until(&what, async || self.has_reached(name)).await;
    }

    /// Does nothing if the failpoint is not armed.
    pub fn release(&self, name: &str) {
        if self.failpoint(name).exists() {
            fs::remove_file(self.failpoint(name)).unwrap();
        }
    }

    /// Its Prometheus page.
    pub async fn metrics(&self) -> String {
        let url = format!("http://{}/metrics", self.metrics_address());
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        let fetch = move || agent.get(url).call()?.body_mut().read_to_string();
        tokio::task::spawn_blocking(fetch).await.unwrap().unwrap()
    }

    /// The sum of the samples with this full name, over all labels; 0 if there is none yet.
    pub async fn metric(&self, name: &str) -> f64 {
        let value = |line: &str| {
            let rest = line.strip_prefix(name)?;
            let value = rest.rsplit(' ').next()?.parse::<f64>().ok();
            value.filter(|_| rest.starts_with([' ', '{']))
        };
        self.metrics().await.lines().filter_map(value).sum()
    }
}
