//! The audit log on disk: numbered files, of which the oldest make way.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;
use reckonfs_common::{Error, Result, protocol::cluster::LogPlace};

use super::AuditLog;

const SUFFIX: &str = ".jsonl";
/// The log is cut into about this many files.
const FILES: u64 = 16;
const READ_BYTES: u64 = 1 << 20;

/// All methods block.
pub struct AuditFiles {
    folder: PathBuf,
    pub log: Arc<AuditLog>,
    /// With its length. Each start and each failure begins a new one, so no torn line is continued.
    open: Mutex<Option<(File, u64)>>,
}

impl AuditFiles {
    pub fn new(folder: PathBuf, log: Arc<AuditLog>) -> Self {
        let open = Mutex::default();
        Self { folder, log, open }
    }

    pub fn has_pending(&self) -> bool {
        !self.log.0.lock().lines.is_empty()
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number:010}{SUFFIX}"))
    }

    /// The number and the length of each file, the oldest first.
    fn list(&self) -> io::Result<Vec<(u64, u64)>> {
        let entries = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let describe = |entry: fs::DirEntry| {
            let number = entry
                .file_name()
                .to_str()?
                .strip_suffix(SUFFIX)?
                .parse()
                .ok()?;
            Some((number, entry.metadata().ok()?.len()))
        };
        let mut files = Vec::from_iter(entries.flatten().filter_map(describe));
        files.sort_unstable();
        Ok(files)
    }

    /// Stores the pending lines. The files take `most_bytes`, or a quarter of what the disk can give.
    pub fn store(&self, most_bytes: u64, spare_bytes: u64) -> Result<()> {
        let (mut open, lines) = (self.open.lock(), self.log.take());
        if lines.is_empty() {
            return Ok(());
        }
        let append = |open: Option<(File, u64)>| {
            let file_bytes = most_bytes.min(spare_bytes.max(READ_BYTES * FILES)) / FILES;
            let (mut file, length) = match open.filter(|&(_, length)| length < file_bytes) {
                Some(open) => open,
                None => (self.begin_file(most_bytes - file_bytes, spare_bytes)?, 0),
            };
            file.write_all(&lines)?;
            io::Result::Ok((file, length + lines.len() as u64))
        };
        match append(open.take()) {
            Ok(appended) => *open = Some(appended),
            Err(error) => {
                self.log.put_back(lines);
                return Err(Error::from(error).about(self.folder.display()));
            }
        }
        Ok(())
    }

    fn begin_file(&self, kept_bytes: u64, spare_bytes: u64) -> io::Result<File> {
        fs::create_dir_all(&self.folder)?;
        let files = self.list()?;
        let mut used: u64 = files.iter().map(|(_, length)| length).sum();
        let allowed = kept_bytes.min(used.saturating_add(spare_bytes) / 4);
        let mut older = files[..files.len().saturating_sub(1)].iter();
        while used > allowed
            && let Some(&(number, length)) = older.next()
        {
            fs::remove_file(self.path(number))?;
            used -= length;
        }
        let next = files
            .last()
            .map_or(1, |&(last, length)| last + length.min(1));
        File::options()
            .append(true)
            .create(true)
            .mode(0o640)
            .open(self.path(next))
    }

    /// Whole lines, or none at the end.
    pub fn read(&self, from: LogPlace) -> Result<(Bytes, LogPlace)> {
        for (number, _) in self.list()?.into_iter().filter(|&(it, _)| it >= from.file) {
            let mut file = match File::open(self.path(number)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                file => BufReader::new(file?),
            };
            let (start, mut lines) = (
                if number == from.file { from.offset } else { 0 },
                Vec::new(),
            );
            file.seek(SeekFrom::Start(start))?;
            file.by_ref().take(READ_BYTES).read_to_end(&mut lines)?;
            file.take(16 * READ_BYTES).read_until(b'\n', &mut lines)?;
            lines.truncate(
                lines
                    .iter()
                    .rposition(|&it| it == b'\n')
                    .map_or(0, |at| at + 1),
            );
            if !lines.is_empty() {
                let (file, offset) = (number, start + lines.len() as u64);
                return Ok((lines.into(), LogPlace { file, offset }));
            }
        }
        Ok((Bytes::new(), from))
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{Entry, Who},
        *,
    };

    #[test]
    fn the_newest_lines_are_kept_whole_and_in_order_through_restarts_and_a_failing_disk() {
        let folder = tempfile::tempdir().unwrap();
        let (path, log) = (folder.path().join("audit"), Arc::<AuditLog>::default());
        let note = |number: u32| {
            log.note(
                &Entry::without_path(Who::default(), "call", Some(number.to_string())),
                None,
            )
        };
        fs::write(&path, "a file is in the way").unwrap();
        note(0);
        assert!(
            AuditFiles::new(path.clone(), log.clone())
                .store(64 << 10, 1 << 30)
                .is_err()
        );
        fs::remove_file(&path).unwrap();
        let stored = |last| {
            let (files, mut numbers, mut place) = (
                AuditFiles::new(path.clone(), log.clone()),
                Vec::new(),
                LogPlace::default(),
            );
            for number in 1..=last {
                note(number);
                files.store(64 << 10, 1 << 30).unwrap();
            }
            while let (lines, next) = files.read(place).unwrap()
                && next != std::mem::replace(&mut place, next)
            {
                let lines = lines
                    .lines()
                    .map(|it| serde_json::from_str::<serde_json::Value>(&it.unwrap()).unwrap());
                numbers
                    .extend(lines.map(|it| it["detail"].as_str().unwrap().parse::<u32>().unwrap()));
            }
            (
                numbers,
                files.list().unwrap().iter().map(|it| it.1).sum::<u64>(),
            )
        };
        assert_eq!(stored(2).0, [0, 1, 2]);
        let (numbers, bytes) = stored(2000);
        assert!(numbers.iter().copied().eq(numbers[0]..=2000));
        assert!((48 << 10..66 << 10).contains(&bytes), "{bytes}");
    }
}
