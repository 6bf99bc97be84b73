//! Small text files, however an editor or shell saved them.

use std::{fs::File, io::Read, path::Path};

use reckonfs_base::{Error, ErrorKind, Result};

const MAX_BYTES: u64 = 16 << 20;

/// Reads a token, certificate or key file. The error names the path and none of the content.
pub fn read_text_file(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?
            .take(MAX_BYTES + 1)
            .read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(
                ErrorKind::InvalidInput.because("the file is too large to be the right one")
            );
        }
        Ok(decode(&bytes))
    };
    read().map_err(|error: Error| error.about(path.display()))
}

/// The content that matters is ASCII, so whatever else cannot be decoded is replaced.
pub(super) fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.replace(['\u{FEFF}', '\u{200B}', '\u{1A}'], "");
    let lines = text.split(['\r', '\n']).map(str::trim);
    lines
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect()
}
