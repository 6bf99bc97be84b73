use reckonfs_base::{address::Address, path::FsPath, units};

use super::*;

#[test]
fn the_fuzzer_finds_a_length_that_is_trusted() {
    let careless = |bytes: &[u8]| match bytes {
        [b'v', length, body @ ..] => body[..usize::from(*length)].is_ascii(),
        _ => false,
    };
    assert!(panic::catch_unwind(|| run([b"v\x02ab"], careless)).is_err());
}

#[test]
fn every_variant_can_be_listed_and_made() {
    type Outcome = Result<FsPath, Address>;
    assert_eq!(variants::<Outcome>(), ["Ok", "Err"]);
    let mut values = Values::new(1, "own");
    assert!(values.variant::<Outcome>(0).is_ok());
    assert_eq!(values.variant::<Outcome>(1), Err("own".parse().unwrap()));
}

#[test]
fn fuzz_path() {
    let deep = "/d".repeat(999);
    run(["/", "/a//b/", "/日本/x.y z", &deep], |bytes| {
        let Ok(path) = FsPath::parse(&String::from_utf8_lossy(bytes)) else {
            return false;
        };
        assert_eq!(FsPath::parse(path.as_str()).as_ref(), Ok(&path));
        assert!(path.names().all(|name| !matches!(name, "" | "." | "..")));
        let rejoined = path
            .parent()
            .map(|parent| parent.join(path.name()).unwrap());
        assert_eq!(rejoined.unwrap_or_else(FsPath::root), path);
        true
    });
}

#[test]
fn fuzz_flag_values() {
    let samples = [
        "a-1.b:80, [::1]:9 10.0.0.1",
        "::1",
        "1.5 MiB",
        "1h 30m",
        "0.25",
    ];
    run(samples, |bytes| {
        let text = String::from_utf8_lossy(bytes);
        let addresses = Address::parse_list(&text).unwrap_or_default();
        for address in &addresses {
            assert_eq!(address.to_string().parse().as_ref(), Ok(address));
        }
        let size = units::parse_size(&text).map(units::format_size);
        let duration = units::parse_duration(&text).map(|duration| Instant::now() + duration);
        !addresses.is_empty() || size.is_ok() || duration.is_ok()
    });
}
