use reckonfs_base::{
    address::Address,
    level::{Optional, Since},
};
use serde::Deserialize;

use super::*;

#[test]
fn this_version_is_pinned_and_one_level_at_most_is_unreleased() {
    let &(version, level) = RELEASES.last().unwrap();
    assert_eq!(version, env!("CARGO_PKG_VERSION"), "add it to RELEASES");
    assert!((level.0..=level.0 + 1).contains(&Level::NEWEST.0));
}

macro_rules! versions {
    ($($name:ident { $($variants:tt)* })*) => {$(
        #[derive(Serialize, Deserialize)]
        enum $name { $($variants)* }
    )*};
}

versions! {
    Released { Move { from: u16, to: u16 }, Ask(Result<Address, bool>) }
    Renamed { Shift { source: u16, to: u16 }, Ask(Result<Address, bool>) }
    Grown {
        Move { from: u16, #[serde(with = "Optional::<2>")] via: u16, to: u16 },
        Ask(Result<Address, bool>),
        Stop { why: Result<u8, u8>, since: Since<2> },
    }
    UnmarkedField { Move { from: u16, to: u16, via: u16 }, Ask(Result<Address, bool>) }
    UnmarkedVariant { Move { from: u16, to: u16 }, Ask(Result<Address, bool>), Stop }
    Swapped { Move { to: u16, from: u16 }, Ask(Result<Address, bool>) }
    Widened { Move { from: u16, to: u32 }, Ask(Result<Address, bool>) }
    ChangedWithin { Move { from: u16, to: u16 }, Ask(Result<Address, u64>) }
}

#[test]
fn only_renames_and_additions_with_a_level_get_past_the_pins() {
    fn passes<T: Serialize + DeserializeOwned>() -> bool {
        let level = Level::FIRST;
        let released = describe(&Samples::<Released>::of(level, usize::MAX), level);
        let now = describe(&Samples::<T>::of(level, usize::MAX), level);
        difference(&released, &now).is_none()
    }
    assert!(passes::<Renamed>() && passes::<Grown>());
    assert!(!passes::<UnmarkedField>() && !passes::<UnmarkedVariant>());
    assert!(!passes::<Swapped>() && !passes::<Widened>() && !passes::<ChangedWithin>());
}
