//! `status`, `/health`, the console and the alerts tell the truth.

mod alerts;
mod probes;
