//! Turns the command line and the `RECKON_` variables into a command.

use std::{env, ffi::OsString};

use clap::{
    Arg, ArgAction, Args, CommandFactory, FromArgMatches,
    builder::BoolishValueParser,
    error::{ContextKind, ContextValue, ErrorKind},
};

use crate::{command::Cli, connect::ClientArgs, exit::usage};

/// A variable left in a shell must not widen what a command destroys.
const NEVER_FROM_ENVIRONMENT: [&str; 2] = ["force", "recursive"];

/// Prints help, or the version, and exits if that is what was asked for.
pub fn command_line() -> anyhow::Result<Cli> {
    let parsed = definition().try_get_matches_from(command_first(env::args_os().collect()));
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

pub fn definition() -> clap::Command {
    with_variables(Cli::command(), &|flag| {
        !NEVER_FROM_ENVIRONMENT.contains(&flag)
    })
}

fn with_variables(command: clap::Command, wanted: &dyn Fn(&str) -> bool) -> clap::Command {
    // A server's RECKON_DEAD_AFTER must not turn an admin command run beside it into a change.
    let wanted = match command.get_name() {
        "admin" => &is_connection_flag,
        _ => wanted,
    };
    command
        .mut_args(|arg| match arg.get_long() {
            Some(flag) if wanted(flag) => {
                let variable = format!("RECKON_{}", flag.to_uppercase().replace('-', "_"));
                with_variable(arg, variable)
            }
            _ => arg,
        })
        .mut_subcommands(|subcommand| with_variables(subcommand, wanted))
}

fn is_connection_flag(flag: &str) -> bool {
    let connection = ClientArgs::augment_args(clap::Command::new("connection"));
    let mut flags = connection.get_arguments().filter_map(Arg::get_long);
    flags.any(|known| known == flag)
}

fn with_variable(arg: Arg, variable: String) -> Arg {
    // Compose files and unit files leave unused variables empty.
    if env::var_os(&variable).is_some_and(|value| value.is_empty()) {
        return arg;
    }
    let arg = arg.env(variable).hide_env(true);
    match arg.get_action() {
        ArgAction::SetTrue => arg.value_parser(BoolishValueParser::new()),
        _ => arg,
    }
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
