//! The backup file: a magic line, then frames that each have a length and a checksum.

use std::{
    fs::File,
    io::{self, BufReader, Read, Write},
    path::Path,
};

use bytes::Bytes;
use reckonfs_common::{
    Error, ErrorKind, Result, codec,
    ids::{BucketId, ClusterId},
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const MAGIC: &[u8; 16] = b"ReckonFS backup\n";
const MAX_FRAME_BYTES: usize = 128 << 20;

/// A file is `Cluster`, then for each group `Group`, its `Run`s and `EndOfGroup`, and then `End`.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Frame {
    Cluster(ClusterId),
    Group {
        id: BucketId,
        term: u64,
    },
    /// An encoded list of keys and values.
    Run(Bytes),
    EndOfGroup,
    End,
}

/// Each checksum is seeded with the one before, so no frame can be lost, repeated or moved.
pub struct BackupWriter<W: Write> {
    pub output: W,
    checksum: u64,
}

impl<W: Write> BackupWriter<W> {
    pub fn new(mut output: W) -> Result<Self> {
        output.write_all(MAGIC)?;
        Ok(Self {
            output,
            checksum: 0,
        })
    }

    pub fn write(&mut self, frame: &Frame) -> Result<()> {
        self.write_body(&codec::encode(frame)?)
    }

    fn write_body(&mut self, body: &[u8]) -> Result<()> {
        self.checksum = xxh3_64_with_seed(body, self.checksum);
        self.output.write_all(&(body.len() as u32).to_le_bytes())?;
        self.output.write_all(&self.checksum.to_le_bytes())?;
        Ok(self.output.write_all(body)?)
    }

    pub fn finish(&mut self) -> Result<()> {
        self.write(&Frame::End)
    }
}

pub struct BackupReader<R> {
    input: BufReader<R>,
    checksum: u64,
}

pub fn damaged(how: &str) -> Error {
    ErrorKind::Corrupt.because(format!("the backup is damaged: {how}; use another copy"))
}

impl BackupReader<File> {
    pub fn open(path: &Path) -> Result<Self> {
        Self::new(File::open(path)?)
    }
}

impl<R: Read> BackupReader<R> {
    pub fn new(input: R) -> Result<Self> {
        let mut input = BufReader::new(input);
        let mut magic = Vec::new();
        input
            .by_ref()
            .take(MAGIC.len() as u64)
            .read_to_end(&mut magic)?;
        if magic != MAGIC {
            let message = "this is not a file from `reckon admin backup`";
            return Err(ErrorKind::InvalidInput.because(message));
        }
        Ok(Self { input, checksum: 0 })
    }

    pub fn read(&mut self) -> Result<Frame> {
        let (mut length, mut checksum) = ([0; 4], [0; 8]);
        self.fill(&mut length)?;
        self.fill(&mut checksum)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_FRAME_BYTES {
            return Err(damaged("a frame is too long"));
        }
        let mut body = Vec::new();
        self.input
            .by_ref()
            .take(length as u64)
            .read_to_end(&mut body)?;
        if body.len() < length {
            return Err(damaged("it ends early"));
        }
        self.checksum = xxh3_64_with_seed(&body, self.checksum);
        if self.checksum != u64::from_le_bytes(checksum) {
            return Err(damaged("a checksum is wrong"));
        }
        codec::decode(&body)
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.input
            .read_exact(buffer)
            .map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => damaged("it ends early"),
                _ => error.into(),
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_all(bytes: &[u8]) -> Result<Vec<Frame>> {
        let mut reader = BackupReader::new(bytes)?;
        let frames = std::iter::repeat_with(|| reader.read());
        frames
            .take_while(|frame| *frame != Ok(Frame::End))
            .collect()
    }

    #[test]
    fn fuzz_backup() {
        reckonfs_kit::fuzz::run(reckonfs_kit::fuzz::samples::<Frame>(), |frame| {
            let mut file = Vec::new();
            let mut writer = BackupWriter::new(&mut file).unwrap();
            writer.write_body(&[&[1], frame].concat()).unwrap();
            writer.finish().unwrap();
            // As it is, the input tries the framing; under a good checksum, the frames.
            read_all(&[MAGIC, frame].concat()).is_ok() | read_all(&file).is_ok()
        });
    }

    #[test]
    fn every_flipped_bit_and_every_truncation_is_noticed() {
        let frames = [
            Frame::Cluster(ClusterId(7)),
            Frame::Run(Bytes::from_static(b"keys")),
        ];
        let mut good = Vec::new();
        let mut writer = BackupWriter::new(&mut good).unwrap();
        frames.iter().for_each(|frame| writer.write(frame).unwrap());
        writer.finish().unwrap();
        assert_eq!(read_all(&good).unwrap(), frames);
        for position in 0..good.len() {
            let mut flipped = good.clone();
            flipped[position] ^= 0x10;
            assert!(read_all(&flipped).is_err() && read_all(&good[..position]).is_err());
        }
    }

    #[test]
    fn the_frames_are_pinned() {
        reckonfs_kit::pins::hold::<Frame>("backup-frame");
    }
}
