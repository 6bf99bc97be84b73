//! Gives each start of the database its own range of sequence numbers.
//!
//! fjall resumes its sequence numbers above those in the keyspaces, but not above those in its own
//! list of them. It also reuses keyspace ids, so an old entry in that list could outrank a new one,
//! and rename or delete a live table.

use std::{
    path::Path,
    time::{SystemTime, UNIX_EPOCH},
};

use fjall::Database;
use reckonfs_common::{ErrorKind, Result, codec, host::atomic_file::write_atomic};

use crate::folders::{ReadFrom, read, seal, unseal};

const FILE: &str = "starts";
/// Only whole runs take sequence numbers, and fjall allows 63 bits.
const SEQUENCE_BITS_PER_START: u32 = 31;
/// 0.1.0 stores the count with no checksum, and ignores one.
const UNSEALED_BYTES: usize = 6;

/// For a database that is being made.
pub fn begin(dir: &Path) -> Result<()> {
    write_atomic(dir.join(FILE), seal(&0_u32, 0)?)
}

pub fn skip_used_sequence_numbers(database: &Database, dir: &Path) -> Result<()> {
    let path = dir.join(FILE);
    let stored: Option<u32> = match read(&path, ReadFrom::Cache) {
        Ok(bytes) if bytes.len() <= UNSEALED_BYTES => codec::decode(&bytes).ok(),
        Ok(bytes) => unseal(&bytes),
        Err(error) if error.kind() == ErrorKind::Corrupt => None,
        Err(error) => return Err(error),
    };
    // No server has started more often than once a second.
    let earlier = stored.unwrap_or_else(|| {
        tracing::warn!("{} is damaged, and is written anew", path.display());
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        now.map_or(0, |now| now.as_secs() as u32)
    });
    let sequence = &database.supervisor.seqno;
    let in_use = (sequence.get() >> SEQUENCE_BITS_PER_START) as u32;
    let start = earlier.max(in_use).saturating_add(1);
    write_atomic(&path, seal(&start, 0)?)?;
    sequence.fetch_max(u64::from(start) << SEQUENCE_BITS_PER_START);
    Ok(())
}
