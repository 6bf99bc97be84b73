//! Describes a cluster before it starts.

use std::env;

use super::{Node, Role, released_binary};

/// Three metaservers and three datanodes, unless told otherwise.
pub struct ClusterBuilder {
    pub(super) metaservers: usize,
    pub(super) datanodes: usize,
    pub(super) gateway: bool,
    pub(super) dev: bool,
    pub(super) secure: bool,
    pub(super) keeps_defaults: bool,
    pub(super) superuser: String,
    pub(super) settings: Vec<(String, String)>,
    flags: Vec<(Role, String, String)>,
    env: Vec<(String, String)>,
    /// Whether the even or the odd servers of each role run the released binary.
    released_parity: Option<usize>,
}

impl Default for ClusterBuilder {
    fn default() -> Self {
        Self {
            metaservers: 3,
            datanodes: 3,
            gateway: false,
            dev: false,
            keeps_defaults: false,
            secure: env::var_os("RECKON_TEST_SECURE").is_some(),
            superuser: "admin".into(),
            settings: Vec::new(),
            flags: Vec::new(),
            env: Vec::new(),
            released_parity: None,
        }
    }
}

impl ClusterBuilder {
    pub fn metaservers(mut self, count: usize) -> Self {
        self.metaservers = count;
        self
    }

    pub fn datanodes(mut self, count: usize) -> Self {
        self.datanodes = count;
        self
    }

    pub fn gateway(mut self) -> Self {
        self.gateway = true;
        self
    }

    /// One `reckon dev` process in place of all the servers: the cheapest cluster.
    pub fn dev(mut self) -> Self {
        self.dev = true;
        self
    }

    /// Gives the servers secrets, and the clients tokens.
    pub fn secure(mut self) -> Self {
        self.secure = true;
        self
    }

    /// Gives the founders no setting unasked, as 0.1.0 needs. Otherwise space comes back at once, each
    /// file has blocks and each directory eight stripes, so that a test can aim at a server.
    pub fn default_settings(mut self) -> Self {
        self.keeps_defaults = true;
        self
    }

    /// Tiny files lie in their records, and directories split at a few entries.
    pub fn small_thresholds(self) -> Self {
        self.setting("--inline-limit", "1KiB")
            .setting("--split-at", "4")
    }

    /// Whom clients and commands act as; `admin` by default.
    pub fn superuser(mut self, name: &str) -> Self {
        self.superuser = name.into();
        self
    }

    /// A cluster setting for the founders, such as `("--block-size", "1MiB")`.
    pub fn setting(mut self, name: &str, value: &str) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// A flag for every server of one role, those added later included.
    pub fn flag(mut self, role: Role, name: &str, value: &str) -> Self {
        self.flags.push((role, name.into(), value.into()));
        self
    }

    /// An environment variable for every server.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// Every other server runs the released binary: the even ones if `seed` is even.
    pub fn mixed(mut self, seed: u64) -> Self {
        self.released_parity = Some(seed as usize % 2);
        self.default_settings()
    }

    pub(super) fn configure(&self, node: &Node, index: usize) {
        if self.released_parity == Some(index % 2) {
            node.use_binary(released_binary());
        }
        for (role, name, value) in &self.flags {
            if *role == node.role() {
                node.flag(name, value);
            }
        }
        for (name, value) in &self.env {
            node.env(name, value);
        }
    }
}
