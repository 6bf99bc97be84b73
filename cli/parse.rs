//! Turns the command line and the `RECKON_` variables into a command.

use std::{env, ffi::OsString};

use clap::{
    FromArgMatches,
    error::{ContextKind, ContextValue, ErrorKind},
};

use crate::{
    command::{Cli, definition},
    exit::usage,
    variables::is_connection_flag,
};

/// Prints help, or the version, and exits if that is what was asked for.
pub fn command_line() -> anyhow::Result<Cli> {
    let parsed =
        definition().try_get_matches_from(spell_out(command_first(env::args_os().collect())));
    parsed
        .and_then(|mut matches| Cli::from_arg_matches_mut(&mut matches))
        .map_err(|error| match error.kind() {
            ErrorKind::DisplayHelp
            | ErrorKind::DisplayVersion
            | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => error.exit(),
            _ => usage(one_line(&error)),
        })
}

/// Reads `reckon --meta A ls` as `reckon ls --meta A`, so that an alias can hold the cluster's flags.
fn command_first(mut words: Vec<OsString>) -> Vec<OsString> {
    let mut next = 1;
    while let Some(flag) = words
        .get(next)
        .and_then(|word| word.to_str()?.strip_prefix("--"))
    {
        let (name, length) = flag
            .split_once('=')
            .map_or((flag, 2), |(name, _)| (name, 1));
        if !is_connection_flag(name) {
            return words;
        }
        next += length;
    }
    if let Some(flags_and_command) = words.get_mut(1..=next) {
        flags_and_command.rotate_right(1);
    }
    words
}

/// Reads the flags that habit types: `find -name` and `head -5`.
fn spell_out(mut words: Vec<OsString>) -> Vec<OsString> {
    let command = words
        .get(1)
        .and_then(|it| it.to_str())
        .unwrap_or_default()
        .to_owned();
    let mut is_value = false;
    for word in words.iter_mut().skip(2) {
        let text = word.to_string_lossy().into_owned();
        let follows_flag = std::mem::replace(
            &mut is_value,
            ["-n", "-c", "-name", "--name"].contains(&&*text),
        );
        match (&*command, text.strip_prefix('-').filter(|_| !follows_flag)) {
            ("find", Some("name" | "type" | "size" | "mtime" | "maxdepth" | "print0")) => {
                *word = format!("-{text}").into()
            }
            ("head" | "tail", Some(lines)) if lines.parse::<u64>().is_ok() => {
                *word = format!("-n{lines}").into()
            }
            _ => {}
        }
    }
    words
}

/// clap's complaint without its usage block.
fn one_line(error: &clap::Error) -> String {
    let rendered = error.render().to_string();
    let complaint = rendered.split("\n\n").next().unwrap_or_default();
    let complaint = complaint.strip_prefix("error: ").unwrap_or(complaint);
    let complaint: Vec<_> = complaint.lines().map(str::trim).collect();
    let suggestion = error
        .context()
        .find_map(|(kind, value)| match (kind, value) {
            (ContextKind::SuggestedArg, ContextValue::String(name)) => Some(name),
            (ContextKind::SuggestedSubcommand, ContextValue::Strings(names)) => names.last(),
            _ => None,
        });
    match suggestion {
        Some(name) => format!("{}; did you mean '{name}'?", complaint.join(" ")),
        None => format!("{} (see --help)", complaint.join(" ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variable_of(path: &[&str], flag: &str) -> Option<String> {
        let mut command = definition();
        for name in path {
            command = command.find_subcommand(name).unwrap().clone();
        }
        let arg = command.get_arguments().find(|a| a.get_long() == Some(flag));
        Some(arg.unwrap().get_env()?.to_str()?.to_owned())
    }

    #[test]
    fn the_definition_is_consistent() {
        definition().debug_assert();
    }

    #[test]
    fn flags_have_variables_unless_they_destroy_more() {
        let audit = variable_of(&["datanode"], "audit-interval");
        assert_eq!(audit.as_deref(), Some("RECKON_AUDIT_INTERVAL"));
        assert_eq!(variable_of(&["rm"], "recursive"), None);
        assert_eq!(variable_of(&["put"], "force"), None);
    }
}
