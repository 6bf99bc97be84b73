//! Small pieces that several pages show.

use maud::{Markup, html};
use reckonfs_common::path::FsPath;

use super::layout::PageFrame;

/// A heading that links to each ancestor's page under `route`.
pub(super) fn breadcrumbs(layout: &PageFrame, title: &str, route: &str, path: &FsPath) -> Markup {
    let link = |depth| layout.link(&format!("{route}{}", path.prefix(depth)), &[]);
    html! {
        h1.path {
            a href=(link(0)) { (title) }
            @for (above, part) in path.names().enumerate() {
                span.muted { " / " }
                a href=(link(above + 1)) { (name(part)) }
            }
        }
    }
}

/// A number with its thousands apart.
pub(super) fn count(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", count(thousands), number % 1000),
    }
}

pub(super) fn plural(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A name as text: its control characters are spelt out, and its direction affects nothing else.
pub(super) fn name(text: &str) -> Markup {
    let is_hidden = |letter: char| {
        letter.is_control() || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    html! {
        bdi {
            @for letter in text.chars() {
                @if is_hidden(letter) { span.muted { (letter.escape_default().to_string()) } } @else { (letter) }
            }
        }
    }
}

/// A server's message, with the commands that it quotes in backticks set as code.
pub(super) fn sentence(text: &str) -> Markup {
    let mut letters = text.chars();
    let text: String = letters
        .next()
        .iter()
        .map(char::to_ascii_uppercase)
        .chain(letters)
        .collect();
    html! {
        @for (index, part) in text.split('`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
        @if !text.is_empty() && !text.ends_with('.') { "." }
    }
}

pub(super) fn state(up: bool, duty: Option<String>) -> Markup {
    html! {
        span.badge.good[up].bad[!up] { @if up { "up" } @else { "down" } }
        @if let Some(duty) = duty { " " span.badge.warn { (duty) } }
    }
}

/// A mode as `ls -l` shows it.
pub(super) fn mode(is_dir: bool, mode: u16) -> String {
    let letter = |(index, letter): (usize, char)| match (
        mode & (0o400 >> index) != 0,
        index == 8 && mode & 0o1000 != 0,
    ) {
        (true, true) => 't',
        (false, true) => 'T',
        (true, false) => letter,
        (false, false) => '-',
    };
    let kind = if is_dir { 'd' } else { '-' };
    std::iter::once(kind)
        .chain("rwxrwxrwx".char_indices().map(letter))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let shown = name("<b>&\n\u{202e}").into_string();
        assert!(shown.starts_with("<bdi>&lt;b&gt;&amp;<span"), "{shown}");
        assert!(
            shown.contains(r"\n") && shown.contains(r"\u{202e}"),
            "{shown}"
        );
    }

    #[test]
    fn numbers_and_modes_read_as_people_expect() {
        assert_eq!(
            (count(999), count(1_002_003)),
            ("999".into(), "1,002,003".into())
        );
        assert_eq!(
            (mode(true, 0o1777), mode(false, 0o640)),
            ("drwxrwxrwt".into(), "-rw-r-----".into())
        );
    }
}
