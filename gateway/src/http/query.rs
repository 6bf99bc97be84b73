//! The decoding of a request's path and parameters. Each is decoded exactly once.

use std::{borrow::Cow, fmt::Display, ops::RangeInclusive};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{
    hadoop::exception::{Class, Exception},
    limits::MAX_PARAMETERS,
};

const ESCAPED_IN_PATHS: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

pub(crate) fn encode_path(path: &str) -> impl Display {
    utf8_percent_encode(path, ESCAPED_IN_PATHS)
}

/// In a path, `+` is itself. An empty path is the root.
pub(crate) fn decode_path(raw: &str) -> Result<Cow<'_, str>, Exception> {
    let raw = if raw.is_empty() { "/" } else { raw };
    decode(raw)
        .ok_or_else(|| Class::IllegalArgument.because("the path is not percent-encoded UTF-8"))
}

/// Refuses what a lenient decoder would turn into some other name.
fn decode(raw: &str) -> Option<Cow<'_, str>> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let well_formed = raw.split('%').skip(1).all(is_escape);
    percent_decode_str(raw)
        .decode_utf8()
        .ok()
        .filter(|_| well_formed)
}

/// Hadoop's client looks for the first words. The value is left out, since it may be a secret.
pub(crate) fn invalid_parameter(name: &str, why: impl Display) -> Exception {
    Class::IllegalArgument.because(format!(
        "Invalid value for webhdfs parameter \"{name:.80}\": {why}"
    ))
}

/// As in HDFS, names ignore case, the first of a name counts, and an empty value is none.
#[derive(Default)]
pub(crate) struct Parameters(Vec<(String, String)>);

impl Parameters {
    pub fn decode(raw: Option<&str>) -> Result<Self, Exception> {
        let mut pairs = Vec::new();
        for pair in raw
            .unwrap_or_default()
            .split('&')
            .filter(|pair| !pair.is_empty())
        {
            if pairs.len() == MAX_PARAMETERS {
                let message = format!("a request may have at most {MAX_PARAMETERS} parameters");
                return Err(Class::IllegalArgument.because(message));
            }
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let text = |raw: &str| {
                let text = decode(&raw.replace('+', " ")).map(Cow::into_owned);
                text.ok_or_else(|| invalid_parameter(name, "it is not percent-encoded UTF-8"))
            };
            pairs.push((text(name)?, text(value)?));
        }
        Ok(Self(pairs))
    }

    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        let named = self
            .0
            .iter()
            .filter(|(key, _)| key.eq_ignore_ascii_case(name));
        named
            .map(|(_, value)| value.as_str())
            .filter(|value| !value.is_empty())
    }

    pub fn get(&self, name: &'static str) -> Option<&str> {
        self.all(name).next()
    }

    pub fn require(&self, name: &'static str) -> Result<&str, Exception> {
        self.get(name)
            .ok_or_else(|| invalid_parameter(name, "it is missing"))
    }

    /// `expected` completes the sentence "it must be ...".
    pub fn parse<'a, T>(
        &'a self,
        name: &'static str,
        expected: impl Display,
        parse: impl FnOnce(&'a str) -> Option<T>,
    ) -> Result<Option<T>, Exception> {
        let invalid = || invalid_parameter(name, format_args!("it must be {expected}"));
        self.get(name)
            .map(|text| parse(text).ok_or_else(invalid))
            .transpose()
    }

    pub fn flag(&self, name: &'static str) -> Result<Option<bool>, Exception> {
        self.parse(name, "true or false", |text| {
            text.to_ascii_lowercase().parse().ok()
        })
    }

    /// Hadoop's client writes a number that it does not have as `null`.
    pub fn number(
        &self,
        name: &'static str,
        range: RangeInclusive<i64>,
    ) -> Result<Option<i64>, Exception> {
        let (least, most) = (*range.start(), *range.end());
        let number = |text: &str| match text {
            "null" => Some(None),
            _ => text
                .parse()
                .ok()
                .filter(|number| range.contains(number))
                .map(Some),
        };
        let expected = std::fmt::from_fn(|f| write!(f, "a whole number from {least} to {most}"));
        Ok(self.parse(name, expected, number)?.flatten())
    }

    /// An offset or a length.
    pub fn size(&self, name: &'static str) -> Result<Option<u64>, Exception> {
        Ok(self.number(name, 0..=i64::MAX)?.map(i64::cast_unsigned))
    }

    pub fn mode(&self) -> Result<Option<u16>, Exception> {
        self.octal("permission")
    }

    /// What counts under a default ACL. With no mode given, that ACL alone decides.
    pub fn unmasked_mode(&self, widest: u16) -> Result<u16, Exception> {
        Ok(self
            .octal("unmaskedpermission")?
            .or(self.mode()?)
            .unwrap_or(widest))
    }

    fn octal(&self, name: &'static str) -> Result<Option<u16>, Exception> {
        let octal = |text| {
            u16::from_str_radix(text, 8)
                .ok()
                .filter(|&mode| mode <= 0o1777)
        };
        self.parse(name, "an octal number up to 1777", octal)
    }

    /// A list with commas, of words from `known`.
    pub fn words(
        &self,
        name: &'static str,
        known: &[&'static str],
    ) -> Result<Vec<&'static str>, Exception> {
        let find = |word: &str| {
            known
                .iter()
                .copied()
                .find(|it| it.eq_ignore_ascii_case(word.trim()))
        };
        let expected = std::fmt::from_fn(|f| write!(f, "among {}", known.join(", ")));
        let words = self.parse(name, expected, |text| text.split(',').map(find).collect())?;
        Ok(words.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use reckonfs_kit::fuzz;

    use super::*;

    #[test]
    fn a_refusal_names_the_parameter_and_hides_its_value() {
        for raw in [
            "delegation=secret%zz",
            "delegation=secret%ff",
            "delegation=secret%",
        ] {
            let message = Parameters::decode(Some(raw)).err().unwrap().message;
            assert!(
                message.contains("\"delegation\"") && !message.contains("secret"),
                "{message}"
            );
        }
        let query = Parameters::decode(Some("Offset=-1&length=null&permission=2000")).unwrap();
        assert!(
            query
                .size("offset")
                .unwrap_err()
                .message
                .contains("\"offset\"")
        );
        assert_eq!(query.size("length"), Ok(None));
        assert!(query.mode().is_err());
    }

    #[test]
    fn the_number_of_parameters_is_limited() {
        let raw = "a=1&".repeat(MAX_PARAMETERS);
        assert!(Parameters::decode(Some(&raw)).is_ok());
        assert!(Parameters::decode(Some(&(raw + "b"))).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn what_another_encoder_wrote_decodes_to_the_same_text(values in prop::collection::vec("(?s)(.|[%+&=])+", 0..5)) {
            let mut raw = form_urlencoded::Serializer::new(String::new());
            let raw = raw.extend_pairs(values.iter().map(|value| ("Xattr.Name", value))).finish();
            let query = Parameters::decode(Some(&raw)).unwrap();
            prop_assert_eq!(query.all("xattr.name").collect::<Vec<_>>(), values);
        }

        #[test]
        fn a_path_survives_encoding(path in "(?s)/(.|[%+/?#]|%20)*") {
            let encoded = encode_path(&path).to_string();
            prop_assert_eq!(decode_path(&encoded).unwrap(), path);
        }
    }

    #[test]
    fn fuzz_query() {
        let samples = [
            "op=OPEN&offset=9223372036854775807&a=%e2%82%ac+%2B",
            "permission=1777&flag=create,+replace&=&b",
        ];
        fuzz::run(samples, |bytes| {
            let raw = String::from_utf8_lossy(bytes);
            if let Ok(path) = decode_path(&raw) {
                assert_eq!(decode_path(&encode_path(&path).to_string()).unwrap(), path);
            }
            let Ok(query) = Parameters::decode(Some(&raw)) else {
                return false;
            };
            let expected: Vec<_> = form_urlencoded::parse(raw.as_bytes())
                .into_owned()
                .collect();
            assert_eq!(query.0, expected);
            assert!(query.mode().ok().flatten() <= Some(0o1777));
            assert!(query.size("offset").ok().flatten() < Some(1 << 63));
            query.words("flag", &["CREATE", "REPLACE"]).is_ok()
        });
    }
}
