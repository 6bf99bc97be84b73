//! Logs on standard error, as text or JSON.

use std::{
    fmt,
    io::{self, IsTerminal},
};

use anyhow::Result;
use clap::ValueEnum;
use reckonfs_common::host::telemetry::{QUIET_DEPENDENCIES, RequestId};
use tracing::{Event, Subscriber};
use tracing_subscriber::{
    EnvFilter,
    filter::LevelFilter,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    registry::LookupSpan,
};

use crate::exit::usage;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogArgs {
    /// A level such as debug, or directives such as info,openraft=debug [servers: info]
    #[arg(long, global = true, value_name = "FILTER")]
    log: Option<String>,
    /// How log lines are written
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl LogArgs {
    pub fn install(&self, default_level: LevelFilter) -> Result<()> {
        let filter = filter(self.log.as_deref(), default_level)?;
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(io::stderr)
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => logs
                .with_ansi(io::stderr().is_terminal())
                .map_event_format(|plain| WithRequestId(plain, Format::Text))
                .init(),
            Format::Json => logs
                .json()
                .flatten_event(true)
                .map_event_format(|plain| WithRequestId(plain, Format::Json))
                .init(),
        }
        Ok(())
    }
}

/// Ends each line that is logged on behalf of a request with that request's id. Unlike a span, this
/// costs nothing on the calls that log no line.
struct WithRequestId<F>(F, Format);

impl<F, S, N> FormatEvent<S, N> for WithRequestId<F>
where
    F: FormatEvent<S, N>,
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let Self(plain, format) = self;
        let lacks_id = event.fields().all(|field| field.name() != "request");
        let Some(id) = RequestId::current().filter(|_| lacks_id) else {
            return plain.format_event(context, writer, event);
        };
        let mut line = String::new();
        plain.format_event(context, Writer::new(&mut line), event)?;
        match (format, line.strip_suffix("}\n")) {
            (Format::Json, Some(open)) => writeln!(writer, r#"{open},"request":"{id}"}}"#),
            _ => writeln!(writer, "{} request={id}", line.trim_end()),
        }
    }
}

/// A bare level applies to our own crates. A library says more only when a directive names it.
fn filter(asked: Option<&str>, default_level: LevelFilter) -> Result<EnvFilter> {
    let mut level = default_level;
    let mut directives = Vec::new();
    let parts = asked.unwrap_or_default().split(',').map(str::trim);
    for part in parts.filter(|part| !part.is_empty()) {
        if part.contains('=') {
            directives.push(part);
            continue;
        }
        level = part.parse().map_err(|_| {
            usage(format!(
                "--log: {part:?} is no level; use off, error, warn, info, debug or trace"
            ))
        })?;
    }
    let libraries = match level {
        LevelFilter::OFF => "off",
        _ => QUIET_DEPENDENCIES,
    };
    EnvFilter::builder()
        .parse(format!(
            "{libraries},reckon={level},{}",
            directives.join(",")
        ))
        .map_err(|error| usage(format!("--log: {error}")))
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[tokio::test]
    async fn only_lines_of_a_request_carry_its_id() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let logs = tracing_subscriber::fmt()
            .with_writer(file.reopen().unwrap())
            .json();
        let logs = logs.map_event_format(|plain| WithRequestId(plain, Format::Json));
        let _guard = tracing::subscriber::set_default(logs.finish());
        RequestId(0xab)
            .scope(async { tracing::warn!("inside") })
            .await;
        tracing::warn!("outside");
        let mut text = String::new();
        file.read_to_string(&mut text).unwrap();
        let id = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["request"].take();
        let ids: Vec<_> = text.lines().map(id).collect();
        assert_eq!(ids, ["00000000000000ab".into(), serde_json::Value::Null]);
    }
}
