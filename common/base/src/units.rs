//! Sizes and durations as people type and read them.

use std::time::Duration;

use crate::{ErrorKind, Result};

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
/// Far enough off to mean "never", and near enough to add to any clock reading.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

/// Parses `4096`, `64m`, `64MB`, `64 MiB` or `1.5g`. As in Hadoop, every unit is a power of 1,024.
pub fn parse_size(text: &str) -> Result<u64> {
    size_of(text.trim()).ok_or_else(|| {
        ErrorKind::InvalidInput.because(format!(
            "{text:?} is not a size; write bytes, or a number and a unit such as 64MiB, below 16EiB"
        ))
    })
}

fn size_of(text: &str) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = text.strip_suffix(unit)?;
    let power = match unit.trim_start().to_ascii_lowercase().as_bytes() {
        [] | [b'b'] => 0,
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
            1 + b"kmgtpe".iter().position(|known| known == prefix)?
        }
        _ => return None,
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if power == 0 && !fraction.is_empty() {
        return None;
    }
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(1 << (10 * power))? / divisor)
        .try_into()
        .ok()
}

/// Parses `500ms`, `30s`, `10m`, `1h 30m` or `7d`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let trimmed = text.trim();
    let duration = match trimmed.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // To humantime `10M` is ten months, which nobody who types it means.
        Err(_) => humantime::parse_duration(&trimmed.to_ascii_lowercase()).ok(),
    };
    duration.filter(|&duration| duration <= MAX_DURATION).ok_or_else(|| {
        ErrorKind::InvalidInput.because(format!(
            "{text:?} is not a duration; write a number and a unit such as 30s, 10m or 7d, up to 100 years"
        ))
    })
}

/// Shows a size as `512 B` or `1.5 MiB`.
pub fn format_size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut power = 0;
    while value >= 1023.95 {
        value /= 1024.0;
        power += 1;
    }
    let decimals = usize::from(power > 0);
    format!("{value:.decimals$} {}", UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_every_usual_spelling() {
        for text in [
            "67108864", "64m", "64M", "64MB", "64Mi", " 64 MiB ", "0.0625g", "65536k",
        ] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        for text in [
            "", "m", "-1", "1.5", "1,5m", "1.2.3k", "16EiB", "64 mega", ".",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_read_and_bounded() {
        for text in [
            "600", "600s", "10m", "10M", " 9m 60s ", "10 min", "600000ms",
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(600)), "{text}");
        }
        for text in ["", "-1", "nan", "inf", "soon", "1e18", "5000years"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_in_the_nearest_unit() {
        let shown = [0, 1023, 1536, (1 << 20) - 1, u64::MAX].map(format_size);
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "1.0 MiB", "16.0 EiB"]);
    }
}
