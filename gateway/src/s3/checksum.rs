//! The checksums that S3's clients send with bytes, and get back.

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::{CrcAlgorithm, checksum_combine};
use s3s::{S3Result, checksum::ChecksumHasher, dto::ChecksumType, s3_error};
use serde::{Deserialize, Serialize};

use super::{call::header, lacking::lack};

const HEADER_PREFIX: &str = "x-amz-checksum-";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64nvme,
    Sha1,
    Sha256,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Checksum {
    pub algorithm: Algorithm,
    /// In base64. A *composite* one is the checksum of its parts' checksums, and ends in their count.
    pub value: String,
}

impl Algorithm {
    const ALL: [Self; 5] = [
        Self::Crc32,
        Self::Crc32c,
        Self::Crc64nvme,
        Self::Sha1,
        Self::Sha256,
    ];

    pub fn name(self) -> &'static str {
        ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"][self as usize]
    }

    pub fn named(name: &str) -> S3Result<Self> {
        let found = (Self::ALL.into_iter()).find(|it| it.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| lack(&format!("the checksum {name:.32}")))
    }

    /// Of the checksum that follows the body.
    pub fn in_trailer(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let name = header(headers, "x-amz-trailer").map(|it| it.trim().to_ascii_lowercase());
        (name.map(|it| Self::named(it.strip_prefix(HEADER_PREFIX).unwrap_or(&it)))).transpose()
    }

    pub fn crc(self) -> Option<CrcAlgorithm> {
        match self {
            Self::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
            Self::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
            Self::Crc64nvme => Some(CrcAlgorithm::Crc64Nvme),
            Self::Sha1 | Self::Sha256 => None,
        }
    }
}

pub(super) struct Hasher(Algorithm, ChecksumHasher);

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let hasher = ChecksumHasher {
            crc32: (algorithm == Algorithm::Crc32).then(Default::default),
            crc32c: (algorithm == Algorithm::Crc32c).then(Default::default),
            crc64nvme: (algorithm == Algorithm::Crc64nvme).then(Default::default),
            sha1: (algorithm == Algorithm::Sha1).then(Default::default),
            sha256: (algorithm == Algorithm::Sha256).then(Default::default),
        };
        Self(algorithm, hasher)
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.1.update(bytes);
    }

    pub fn finish(self) -> Checksum {
        let Self(algorithm, hasher) = self;
        let mut sums = hasher.finalize();
        let value = field!(sums, algorithm).take().unwrap_or_default();
        Checksum { algorithm, value }
    }
}

/// S3's messages have a field for each algorithm.
macro_rules! field {
    ($message:expr, $algorithm:expr) => {{
        use $crate::s3::checksum::Algorithm::*;
        match $algorithm {
            Crc32 => &mut $message.checksum_crc32,
            Crc32c => &mut $message.checksum_crc32c,
            Crc64nvme => &mut $message.checksum_crc64nvme,
            Sha1 => &mut $message.checksum_sha1,
            Sha256 => &mut $message.checksum_sha256,
        }
    }};
}

/// The message, with this checksum in it if there is one.
macro_rules! with_checksum {
    ($checksum:expr, $message:expr) => {{
        let mut message = $message;
        if let Some(checksum) = $checksum {
            *$crate::s3::checksum::field!(message, checksum.algorithm) =
                Some(checksum.value.clone());
        }
        message
    }};
}

pub(super) use {field, with_checksum};

impl Checksum {
    /// The one that a request or its trailer has.
    pub fn sent(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let mut found = None;
        for (name, value) in headers {
            let algorithm = match name.as_str().strip_prefix(HEADER_PREFIX) {
                None | Some("algorithm" | "type" | "mode") => continue,
                Some(name) => Algorithm::named(name)?,
            };
            let value = String::from_utf8_lossy(value.as_bytes()).into_owned();
            if found.replace(Self { algorithm, value }).is_some() {
                return Err(s3_error!(InvalidRequest, "send only one checksum"));
            }
        }
        Ok(found)
    }

    /// Of parts, each with its length. `None` if one has no such checksum.
    pub fn of_parts<'a>(
        algorithm: Algorithm,
        is_composite: bool,
        parts: impl Iterator<Item = (Option<&'a Self>, u64)>,
    ) -> Option<Self> {
        let raw = |it: &Self| BASE64_STANDARD.decode(&it.value).ok();
        let sums = parts
            .map(|(sum, length)| Some((raw(sum.filter(|it| it.algorithm == algorithm)?)?, length)));
        let sums = sums.collect::<Option<Vec<_>>>()?;
        if is_composite {
            let mut hasher = Hasher::new(algorithm);
            sums.iter().for_each(|(sum, _)| hasher.update(sum));
            let value = format!("{}-{}", hasher.finish().value, sums.len());
            return Some(Self { algorithm, value });
        }
        let (crc, width) = (algorithm.crc()?, sums.first()?.0.len());
        let number = |sum: &[u8]| sum.iter().fold(0, |all, &byte| all << 8 | u64::from(byte));
        let join =
            |all, (sum, length): &(Vec<u8>, u64)| checksum_combine(crc, all, number(sum), *length);
        let whole = sums.iter().fold(0, join).to_be_bytes();
        let value = BASE64_STANDARD.encode(&whole[whole.len().checked_sub(width)?..]);
        Some(Self { algorithm, value })
    }

    pub fn require(&self, sent: &Self) -> S3Result {
        let digest = |it: &Self| (it.algorithm, it.value.split('-').next().map(str::to_owned));
        match digest(self) == digest(sent) {
            true => Ok(()),
            false => Err(s3_error!(
                BadDigest,
                "the bytes do not have the {} that was sent",
                sent.algorithm.name()
            )),
        }
    }

    pub fn kind(&self) -> ChecksumType {
        kind(self.value.contains('-'))
    }

    pub fn add_to(&self, headers: &mut HeaderMap) {
        let name = HeaderName::try_from(format!("{HEADER_PREFIX}{}", self.algorithm.name()));
        if let (Ok(name), Ok(value)) = (name, self.value.parse()) {
            headers.insert(name, value);
        }
        if let Ok(kind) = HeaderValue::from_str(self.kind().as_str()) {
            headers.insert("x-amz-checksum-type", kind);
        }
    }
}

pub(super) fn kind(is_composite: bool) -> ChecksumType {
    ChecksumType::from_static(match is_composite {
        true => ChecksumType::COMPOSITE,
        false => ChecksumType::FULL_OBJECT,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crcs_of_parts_give_that_of_the_whole() {
        for algorithm in Algorithm::ALL.into_iter().filter(|it| it.crc().is_some()) {
            let [whole, sums @ ..] = ["abcdefg", "abc", "", "defg"].map(|text| {
                let mut hasher = Hasher::new(algorithm);
                hasher.update(text.as_bytes());
                (hasher.finish(), text.len() as u64)
            });
            let parts = sums.iter().map(|(sum, length)| (Some(sum), *length));
            assert_eq!(Checksum::of_parts(algorithm, false, parts), Some(whole.0));
        }
    }
}
