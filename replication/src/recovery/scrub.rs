//! Reads the log and the tables from the disk, over and over, to find damage before it is needed.

use std::{path::Path, sync::Arc, time::Duration};

use reckonfs_common::{ErrorKind, Result, host::failpoint};
use tokio::time::{Instant, sleep};

use super::open::{log_folder, tables::tables_folder};
use crate::{
    folders::ReadFrom,
    log::{self, LogFiles},
    metrics,
    shared::Shared,
    state::check,
};

const BYTES_PER_SECOND: f64 = (8 << 20) as f64;
/// The pause after a pass is at least this long, and this many times the pass.
const LEAST_PAUSE: Duration = Duration::from_secs(20);
const PAUSES_PER_PASS: u32 = 20;

pub async fn run(host: Arc<Shared>) {
    let scrub = async {
        let mut pause = LEAST_PAUSE;
        loop {
            let eager = failpoint::enabled("scrub-eagerly");
            sleep(if eager { LEAST_PAUSE / 100 } else { pause }).await;
            let began = Instant::now();
            match pass(&host).await {
                Ok(()) => drop(metrics::SCRUB_PASSES.inc()),
                Err(error) if error.kind() == ErrorKind::Corrupt => return host.health.fail(error),
                Err(error) => tracing::warn!(%error, "the scrub of the metadata is held up"),
            }
            pause = LEAST_PAUSE.max(began.elapsed() * PAUSES_PER_PASS);
        }
    };
    host.health.stop.run_until_cancelled(scrub).await;
}

async fn pass(host: &Arc<Shared>) -> Result<()> {
    for queue in LogFiles::BOTH {
        let span = host.log.reach().of(queue);
        // While old files are being dropped, the first is not known.
        for number in (span.first..=span.last).take_while(|_| span.first > 0) {
            paced(host, move |host| verify_log_file(host, queue, number)).await?;
        }
    }
    let catalog = check::catalog(&tables_folder(&host.dir));
    verify_keyspace(host, catalog.into()).await?;
    let tables = host.tables.clone();
    let list = move || tables.tables_of(|_| true);
    // A deleted table keeps its files for as long as it has a handle.
    for table in host.health.blocking(list).await? {
        verify_keyspace(host, table.path().into()).await?;
    }
    Ok(())
}

fn verify_log_file(host: &Shared, queue: LogFiles, number: u64) -> Result<u64> {
    let (folder, span) = (log_folder(&host.dir), host.log.reach().of(queue));
    let verified = match number == span.last {
        true => log::verify_newest(&folder, queue, span),
        false => log::verify(&folder, queue, number, span, ReadFrom::Disk),
    };
    // It may have been dropped or reused meanwhile.
    match (1..=number).contains(&host.log.reach().of(queue).first) {
        true => verified,
        false => Ok(0),
    }
}

async fn verify_keyspace(host: &Arc<Shared>, keyspace: Arc<Path>) -> Result<()> {
    // The manifest may be replaced while it is read.
    let list = move || {
        let read = |_| check::runs(&keyspace, ReadFrom::Disk);
        check::runs(&keyspace, ReadFrom::Disk)
            .or_else(read)
            .or_else(read)
    };
    for run in host.health.blocking(list.clone()).await? {
        let list = list.clone();
        let verify = move |_: &Shared| match run.verify(ReadFrom::Disk) {
            // Compaction has replaced it.
            Err(_) if !list()?.contains(&run) => Ok(0),
            verified => verified,
        };
        paced(host, verify).await?;
    }
    Ok(())
}

/// Runs a check that returns how many bytes it read, and then rests.
async fn paced(
    host: &Arc<Shared>,
    check: impl FnOnce(&Shared) -> Result<u64> + Send + 'static,
) -> Result<()> {
    let shared = host.clone();
    let bytes = host.health.blocking(move || check(&shared)).await?;
    metrics::SCRUB_BYTES.inc_by(bytes);
    sleep(Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)).await;
    Ok(())
}
