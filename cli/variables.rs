//! Lets each flag be given as a `RECKON_` variable.

use std::env;

use clap::{Arg, ArgAction, Args, builder::BoolishValueParser};

use crate::connect::ClientArgs;

/// A variable left in a shell must not widen what a command destroys.
pub const NEVER_FROM_ENVIRONMENT: [&str; 8] = [
    "all",
    "flush",
    "force",
    "help",
    "preserve",
    "recursive",
    "skip-trash",
    "to",
];

pub fn with_variables(command: clap::Command, wanted: &dyn Fn(&str) -> bool) -> clap::Command {
    // A server's RECKON_DEAD_AFTER must not turn an admin command run beside it into a change.
    // Flags such as find's --name and setfacl's --set are operands, and no settings.
    let wanted = match command.get_name() {
        "admin" | "find" | "head" | "quota" | "setfacl" | "sync" | "tail" => &is_connection_flag,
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

pub fn is_connection_flag(flag: &str) -> bool {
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
