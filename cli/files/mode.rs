//! Permission bits as `chmod` takes them and `ls` shows them.

use std::str::FromStr;

const STICKY: u16 = 0o1000;
const ALL: u16 = 0o1777;

/// `640`, or clauses such as `u+w,go-rx`.
#[derive(Clone, Debug)]
pub struct ModeChange(Vec<Clause>);

#[derive(Clone, Debug)]
struct Clause {
    clear: u16,
    set: u16,
    /// `X`: for directories, and files that someone may execute already.
    set_if_searchable: u16,
}

impl ModeChange {
    pub fn apply(&self, mode: u16, is_dir: bool) -> u16 {
        self.0.iter().fold(mode, |mode, clause| {
            let searchable = is_dir || mode & 0o111 != 0;
            let extra = if searchable {
                clause.set_if_searchable
            } else {
                0
            };
            mode & !clause.clear | clause.set | extra
        })
    }
}

impl FromStr for ModeChange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let clauses = match u16::from_str_radix(text, 8) {
            Ok(set) if set <= ALL && !text.starts_with('+') => Some(vec![Clause {
                clear: ALL,
                set,
                set_if_searchable: 0,
            }]),
            _ => text.split(',').map(clause).collect(),
        };
        clauses
            .map(Self)
            .ok_or("write an octal mode up to 1777, or changes such as u+w,go-rx")
    }
}

fn clause(text: &str) -> Option<Clause> {
    let (classes, rest) = text.split_at(text.find(['+', '-', '='])?);
    let (operator, rights) = rest.split_at(1);
    let classes = match classes {
        "" => ALL,
        _ => union(
            classes,
            &[('u', 0o700), ('g', 0o70), ('o', 0o1007), ('a', ALL)],
        )?,
    };
    let letters = [
        ('r', 0o444),
        ('w', 0o222),
        ('x', 0o111),
        ('X', 0),
        ('t', STICKY),
    ];
    let bits = union(rights, &letters)? & classes;
    let search = if rights.contains('X') {
        0o111 & classes
    } else {
        0
    };
    let (clear, set, set_if_searchable) = match operator {
        "+" => (0, bits, search),
        "-" => (bits | search, 0, 0),
        _ => (classes, bits, search),
    };
    Some(Clause {
        clear,
        set,
        set_if_searchable,
    })
}

fn union(letters: &str, meanings: &[(char, u16)]) -> Option<u16> {
    letters.chars().try_fold(0, |bits, letter| {
        let (_, meaning) = meanings.iter().find(|(known, _)| *known == letter)?;
        Some(bits | meaning)
    })
}

/// Such as `drwxr-xr-x`.
pub fn symbols(mode: u16, is_dir: bool) -> String {
    let symbol = |(index, letter): (usize, char)| {
        let granted = mode & 0o400 >> index != 0;
        match (index == 8 && mode & STICKY != 0, granted) {
            (true, true) => 't',
            (true, false) => 'T',
            (false, true) => letter,
            (false, false) => '-',
        }
    };
    let kind = if is_dir { 'd' } else { '-' };
    let rights = "rwxrwxrwx".char_indices().map(symbol);
    std::iter::once(kind).chain(rights).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_act_as_in_chmod() {
        for (text, is_dir, before, after) in [
            ("0640", false, 0o1777, "-rw-r-----"),
            ("1777", true, 0, "drwxrwxrwt"),
            ("u+x,go-r", false, 0o644, "-rwx------"),
            ("g=w,o=", false, 0o755, "-rwx-w----"),
            ("a+rX", false, 0o600, "-rw-r--r--"),
            ("a+rX", true, 0o600, "drwxr-xr-x"),
            ("+t", true, 0o770, "drwxrwx--T"),
        ] {
            let mode = text.parse::<ModeChange>().unwrap().apply(before, is_dir);
            assert_eq!(symbols(mode, is_dir), after, "{text}");
        }
        for text in ["", "888", "4755", "+7", "u", "z+r", "u+s", "u+r,"] {
            assert!(text.parse::<ModeChange>().is_err(), "{text}");
        }
    }
}
