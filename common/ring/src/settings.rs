//! A cluster's settings, and their limits.

use std::time::Duration;

use reckonfs_base::{
    ErrorKind, Result,
    identity::Identity,
    level::{Optional, Since},
    units::format_size,
};
use reckonfs_placement::Shape;
use serde::{Deserialize, Serialize};

use crate::sharing::{Audited, GroupSource, ProxyUsers};

pub const SECOND: Duration = Duration::from_secs(1);

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);
pub const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub const MIN_FAILOVER_AFTER: Duration = Duration::from_millis(800);
pub const DEFAULT_FAILOVER_AFTER: Duration = Duration::from_millis(1200);
const MAX_FAILOVER_AFTER: Duration = Duration::from_secs(20);
const DEFAULT_BACKUPS_KEPT: u16 = 24;
const MAX_BACKUPS_KEPT: u16 = 1000;
pub const MIN_BLOCK_SIZE: u64 = 4 << 10;

pub const MAX_BLOCK_SIZE: u64 = 2 << 30;
pub const DEFAULT_INLINE_LIMIT: u64 = 4 << 10;
const MAX_INLINE_LIMIT: u64 = 16 << 10;
pub const DEFAULT_SPLIT_AT: u32 = 2048;
/// A directory pauses while this many entries move.
const MAX_SPLIT_AT: u32 = 16_384;
const DEFAULT_AUDIT_LOG_SIZE: u64 = 4 << 30;
const MIN_AUDIT_LOG_SIZE: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub superuser: String,
    /// Copies of each block.
    pub replicas: u8,
    /// Members of each Raft group, where that many metaservers exist.
    pub meta_replicas: u8,
    pub block_size: u64,
    /// Datanodes in each placement group; at least `replicas`.
    pub group_size: u8,
    pub subcluster_size: Option<u16>,
    /// How long a silent server keeps its roles.
    pub dead_after: Duration,
    /// How long a silent writer keeps its file.
    pub writer_lease: Duration,
    /// Whether reads and writes steer around slow, busy and distant datanodes.
    pub adaptive: bool,
    /// Bytes a second that one datanode spends on repair.
    pub repair_bandwidth: u64,
    /// How long metaservers must be unevenly loaded before virtual nodes move. Zero means never.
    pub rebalance_after: Duration,
    /// `None` for the default.
    #[serde(with = "Optional::<2>")]
    pub failover_after: Option<Duration>,
    /// `None` in a cluster of 0.1.0 until it is set, as are the next two.
    #[serde(with = "Optional::<2>")]
    pub reclaim_after: Option<Duration>,
    #[serde(with = "Optional::<2>")]
    pub trash_after: Option<Duration>,
    #[serde(with = "Optional::<2>")]
    pub backup_every: Option<Duration>,
    /// `None` for the default.
    #[serde(with = "Optional::<2>")]
    pub backups_kept: Option<u16>,
    /// Whether `rm` moves to the trash unless it is told otherwise.
    #[serde(with = "Optional::<2>")]
    pub trash_by_default: bool,
    /// `None` in a cluster of 0.1.0 until it is set, as is the next.
    #[serde(with = "Optional::<2>")]
    pub inline_limit: Option<u64>,
    #[serde(with = "Optional::<2>")]
    pub split_at: Option<u32>,
    #[serde(with = "Optional::<2>")]
    pub groups_from: GroupSource,
    #[serde(with = "Optional::<2>")]
    pub proxy_users: ProxyUsers,
    #[serde(with = "Optional::<2>")]
    pub audit_log: Audited,
    /// `None` for the default.
    #[serde(with = "Optional::<2>")]
    pub audit_log_size: Option<u64>,
    /// `None` for the default.
    #[serde(with = "Optional::<2>")]
    pub upload_expiry: Option<Duration>,
}

impl Settings {
    pub fn new(superuser: impl Into<String>) -> Self {
        Self {
            superuser: superuser.into(),
            replicas: 3,
            meta_replicas: 3,
            block_size: 128 << 20,
            group_size: 3,
            subcluster_size: None,
            dead_after: Duration::from_secs(600),
            writer_lease: Duration::from_secs(20),
            adaptive: true,
            repair_bandwidth: 100 << 20,
            rebalance_after: Duration::from_secs(300),
            failover_after: None,
            reclaim_after: None,
            trash_after: None,
            backup_every: None,
            backups_kept: None,
            trash_by_default: false,
            inline_limit: None,
            split_at: None,
            groups_from: GroupSource::None,
            proxy_users: ProxyUsers::default(),
            audit_log: Audited::Off,
            audit_log_size: None,
            upload_expiry: None,
        }
    }

    /// What is on in a new cluster unless its founders say otherwise, and off in an upgraded one.
    pub fn turn_new_features_on(&mut self) {
        self.reclaim_after.get_or_insert(DAY);
        self.trash_after.get_or_insert(7 * DAY);
        self.backup_every.get_or_insert(HOUR);
        self.inline_limit.get_or_insert(DEFAULT_INLINE_LIMIT);
        self.split_at.get_or_insert(DEFAULT_SPLIT_AT);
    }

    /// The longest file that lives in its record.
    pub fn inline_limit(&self) -> u64 {
        self.inline_limit.unwrap_or_default()
    }

    /// Whether a file of this length lives in its record. That must not cost it any copies.
    pub fn inlines(&self, length: usize, block_size: u64) -> bool {
        self.meta_replicas >= self.replicas
            && (1..=self.inline_limit().min(block_size)).contains(&(length as u64))
    }

    /// The entries at which a directory spreads over more stripes. With zero, it starts with them.
    pub fn split_at(&self) -> u32 {
        self.split_at.unwrap_or_default()
    }

    /// How long the blocks of deleted bytes stay whole.
    pub fn reclaim_after(&self) -> Duration {
        self.reclaim_after.unwrap_or_default()
    }

    /// How long the trash keeps a file. Zero means for ever.
    pub fn trash_after(&self) -> Duration {
        self.trash_after.unwrap_or_default()
    }

    /// Zero means never.
    pub fn backup_every(&self) -> Duration {
        self.backup_every.unwrap_or_default()
    }

    /// The most that one metaserver keeps.
    pub fn audit_log_size(&self) -> u64 {
        self.audit_log_size.unwrap_or(DEFAULT_AUDIT_LOG_SIZE)
    }

    /// How long an upload in parts is kept after its last part. Zero means for ever.
    pub fn upload_expiry(&self) -> Duration {
        self.upload_expiry.unwrap_or(7 * DAY)
    }

    pub fn backups_kept(&self) -> u16 {
        self.backups_kept.unwrap_or(DEFAULT_BACKUPS_KEPT)
    }

    /// How long a primary may be silent, with its connections open, before it is replaced.
    pub fn failover_after(&self) -> Duration {
        self.failover_after.unwrap_or(DEFAULT_FAILOVER_AFTER)
    }

    pub fn shape(&self) -> Result<Shape> {
        Shape::new(self.replicas, self.group_size, self.subcluster_size)
    }

    pub fn validate(&self) -> Result<()> {
        self.shape()?;
        let superuser = Identity {
            name: self.superuser.clone(),
            groups: Vec::new(),
        };
        superuser
            .validate()
            .map_err(|error| error.about("--superuser"))?;
        let is_off_or_sane = |time: Duration| time.is_zero() || (SECOND..=YEAR).contains(&time);
        let fault = if ![1, 3, 5].contains(&self.meta_replicas) {
            "--meta-replicas must be 1, 3 or 5"
        } else if !(MIN_BLOCK_SIZE..=MAX_BLOCK_SIZE).contains(&self.block_size) {
            let (least, most) = (format_size(MIN_BLOCK_SIZE), format_size(MAX_BLOCK_SIZE));
            &format!("--block-size must be from {least} to {most}")
        } else if !(SECOND..=YEAR).contains(&self.dead_after) {
            "--dead-after must be from a second to a year"
        } else if !(SECOND..=YEAR).contains(&self.writer_lease) {
            "--writer-lease must be from a second to a year"
        } else if !(MIN_FAILOVER_AFTER..=MAX_FAILOVER_AFTER).contains(&self.failover_after()) {
            &format!(
                "--failover-after must be from {MIN_FAILOVER_AFTER:?} to {MAX_FAILOVER_AFTER:?}"
            )
        } else if self.repair_bandwidth == 0 {
            "--repair-bandwidth must be above zero"
        } else if self.rebalance_after > YEAR {
            "--rebalance-after must be at most a year; 0 means never"
        } else if self.reclaim_after() > YEAR {
            "--reclaim-after must be at most a year; 0 means at once"
        } else if !is_off_or_sane(self.trash_after()) {
            "--trash-after must be from a second to a year; 0 means never"
        } else if !is_off_or_sane(self.upload_expiry()) {
            "--upload-expiry must be from a second to a year; 0 means never"
        } else if !is_off_or_sane(self.backup_every()) {
            "--backup-every must be from a second to a year; 0 means never"
        } else if !(1..=MAX_BACKUPS_KEPT).contains(&self.backups_kept()) {
            &format!("--backups-kept must be from 1 to {MAX_BACKUPS_KEPT}")
        } else if self.inline_limit() > MAX_INLINE_LIMIT {
            let most = format_size(MAX_INLINE_LIMIT);
            &format!("--inline-limit must be at most {most}; 0 puts every file in blocks")
        } else if self.split_at() > MAX_SPLIT_AT {
            &format!("--split-at must be at most {MAX_SPLIT_AT}; 0 spreads every directory at once")
        } else if self.audit_log_size() < MIN_AUDIT_LOG_SIZE {
            &format!(
                "--audit-log-size must be at least {}",
                format_size(MIN_AUDIT_LOG_SIZE)
            )
        } else {
            return Ok(());
        };
        Err(ErrorKind::InvalidInput.because(fault))
    }
}

/// A change of one setting. Those that placement depends on are fixed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    Superuser(String),
    MetaReplicas(u8),
    BlockSize(u64),
    DeadAfter(Duration),
    WriterLease(Duration),
    Adaptive(bool),
    RepairBandwidth(u64),
    RebalanceAfter(Duration),
    FailoverAfter(Since<2>, Duration),
    ReclaimAfter(Since<2>, Duration),
    TrashAfter(Since<2>, Duration),
    TrashByDefault(Since<2>, bool),
    BackupEvery(Since<2>, Duration),
    BackupsKept(Since<2>, u16),
    InlineLimit(Since<2>, u64),
    SplitAt(Since<2>, u32),
    GroupsFrom(Since<2>, GroupSource),
    ProxyUsers(Since<2>, ProxyUsers),
    AuditLog(Since<2>, Audited),
    AuditLogSize(Since<2>, u64),
    UploadExpiry(Since<2>, Duration),
}
