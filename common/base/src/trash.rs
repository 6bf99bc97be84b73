//! Where users' trash lies. Hadoop's clients put things in the same places.

/// Holds each user's home directory.
pub const HOMES: &str = "/user";
/// In a trash, the directory that takes what is deleted now.
pub const CURRENT: &str = "Current";

pub fn trash_of(user: &str) -> String {
    format!("{HOMES}/{user}/.Trash")
}

/// Whether this entry of a trash holds deleted files: `Current`, or an earlier one that has been
/// renamed to a time such as `261225093000` or `261225093000-1`.
pub fn is_batch(name: &str) -> bool {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    let (time, repeat) = name.split_once('-').unwrap_or((name, "0"));
    name == CURRENT || [10, 12].contains(&time.len()) && is_number(time) && is_number(repeat)
}
