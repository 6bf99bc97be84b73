//! The list of commands.

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use tracing::level_filters::LevelFilter;

use crate::{
    files,
    logging::LogArgs,
    output, servers, transfer,
    url::with_urls,
    variables::{NEVER_FROM_ENVIRONMENT, with_variables},
};

const EXAMPLES: &str = "\
Examples:
  reckon dev                        Run a whole cluster here, and then in another terminal:
  reckon put -r photos /photos      Store a tree
  reckon ls -l /photos              List it
  reckon status                     See whether the data is safe

A flag such as --meta can also be given as RECKON_META.
Exit status: 0 done, 1 failed, 2 wrong usage.";

/// ReckonFS, a distributed file system that does the job of HDFS without a NameNode
#[derive(Parser)]
#[command(name = "reckon", version, max_term_width = 100, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub logging: LogArgs,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a whole cluster in one process
    Dev(servers::dev::Args),
    /// Run a server that keeps a share of the namespace
    Metaserver(servers::metaserver::Args),
    /// Run a server that keeps blocks
    Datanode(servers::datanode::Args),
    /// Run the WebHDFS server and the console
    Gateway(servers::gateway::Args),

    /// Copy local files into the cluster
    Put(transfer::put::Args),
    /// Copy files out of the cluster
    Get(transfer::get::Args),
    /// Copy files within the cluster
    Cp(transfer::cp::Args),
    /// Make one tree like another, copying only what has changed
    Sync(transfer::sync::Args),
    /// Write files to standard output
    Cat(transfer::cat::Args),
    /// Print the start of a file
    Head(transfer::ends::Head),
    /// Print the end of a file, and follow it
    Tail(transfer::ends::Tail),
    /// Add a local file's bytes to the end of a file
    Append(transfer::append::Args),
    /// List directories
    Ls(files::list::Args),
    /// Show the attributes of files and directories
    Stat(files::inspect::Stat),
    /// Count the bytes, files and directories of trees
    Du(files::inspect::Du),
    /// Show the cluster's size and free space
    Df(files::inspect::Df),
    /// Search trees by name, type, size and age
    Find(files::find::Args),
    /// Make directories
    Mkdir(files::tree::Mkdir),
    /// Rename or move files and directories
    Mv(files::tree::Mv),
    /// Delete files and directories
    Rm(files::tree::Rm),
    /// List, restore and empty what `rm --trash` has deleted
    Trash(files::trash::Args),
    /// Shorten a file
    Truncate(files::tree::Truncate),
    /// Move the bytes of files to the end of another, without copying
    Concat(files::tree::Concat),
    /// Change permission bits
    Chmod(files::attributes::Chmod),
    /// Change the owner or the group
    Chown(files::attributes::Chown),
    /// Set the times of files, creating those that are missing
    Touch(files::attributes::Touch),
    /// Read and change extended attributes
    Xattr(files::xattr::Args),
    /// Show access control lists
    Getfacl(files::acl::Get),
    /// Change access control lists
    Setfacl(files::acl::Set),
    /// Show or set the quotas of directories
    Quota(files::quota::Args),
    /// Set the number of replicas of files and trees
    Setrep(files::attributes::Setrep),

    /// Show the servers, and whether the data is safe
    Status(crate::status::Args),
    /// Ask one server whether it is healthy
    Health(crate::health::Args),
    /// Show which servers hold a file's record and blocks
    Locate(crate::locate::Args),
    /// Check every block, and name the damaged files
    Fsck(crate::fsck::Args),
    /// Drain, remove, rebalance, back up, restore, recover and change settings
    Admin(crate::admin::Args),
    /// Make and rotate a cluster's keys
    Secrets(crate::secrets::Args),
    /// Make, inspect and revoke users' tokens
    Token(crate::token::Args),
    /// Run the placement planner on an imagined cluster
    Simulate(crate::simulate::Args),
    /// Measure throughput and latency
    Bench(crate::bench::Args),

    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(reckon completions bash)")]
    Completions { shell: Shell },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Dev(args) => args.run().await,
            Self::Metaserver(args) => args.run().await,
            Self::Datanode(args) => args.run().await,
            Self::Gateway(args) => args.run().await,
            Self::Put(args) => args.run().await,
            Self::Get(args) => args.run().await,
            Self::Cat(args) => args.run().await,
            Self::Append(args) => args.run().await,
            Self::Ls(args) => args.run().await,
            Self::Stat(args) => args.run().await,
            Self::Du(args) => args.run().await,
            Self::Mkdir(args) => args.run().await,
            Self::Mv(args) => args.run().await,
            Self::Rm(args) => args.run().await,
            Self::Trash(args) => args.run().await,
            Self::Truncate(args) => args.run().await,
            Self::Concat(args) => args.run().await,
            Self::Chmod(args) => args.run().await,
            Self::Chown(args) => args.run().await,
            Self::Touch(args) => args.run().await,
            Self::Xattr(args) => args.run().await,
            Self::Cp(args) => args.run().await,
            Self::Sync(args) => args.run().await,
            Self::Head(args) => args.run().await,
            Self::Tail(args) => args.run().await,
            Self::Df(args) => args.run().await,
            Self::Find(args) => args.run().await,
            Self::Getfacl(args) => args.run().await,
            Self::Setfacl(args) => args.run().await,
            Self::Quota(args) => args.run().await,
            Self::Setrep(args) => args.run().await,
            Self::Status(args) => args.run().await,
            Self::Health(args) => args.run().await,
            Self::Locate(args) => args.run().await,
            Self::Fsck(args) => args.run().await,
            Self::Admin(args) => args.run().await,
            Self::Secrets(args) => args.run().await,
            Self::Token(args) => args.run().await,
            Self::Simulate(args) => args.run().await,
            Self::Bench(args) => args.run().await,
            Self::Completions { shell } => print_completions(shell),
        }
    }

    /// `None` for one on each core. A metaserver leaves a core to the threads of its log and its
    /// tables, since every commit waits for the log.
    pub fn worker_threads(&self) -> Option<usize> {
        let cores = std::thread::available_parallelism().ok()?.get();
        matches!(self, Self::Metaserver(_)).then(|| (cores - 1).max(1))
    }

    /// A client's failure is its one line, and `dev` keeps its instructions on the screen.
    pub fn default_log_level(&self) -> LevelFilter {
        match self {
            Self::Metaserver(_) | Self::Datanode(_) | Self::Gateway(_) => LevelFilter::INFO,
            Self::Dev(_) => LevelFilter::WARN,
            _ => LevelFilter::OFF,
        }
    }
}

fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition(), "reckon", &mut script);
    output::bytes(&script)
}

pub fn definition() -> clap::Command {
    with_variables(with_urls(Cli::command()), &|flag| {
        !NEVER_FROM_ENVIRONMENT.contains(&flag)
    })
}
