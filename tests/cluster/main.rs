//! Tests of whole clusters of real `reckon` processes. One binary, so that it is linked once.

mod chaos;
mod cli;
mod damage;
mod data;
mod formats;
mod gateway;
pub mod harness;
pub mod history;
mod layout;
mod monitoring;
mod namespace;
mod placement;
mod recovery;
mod ring;
mod security;
mod sharing;
mod undo;
mod upgrade;

use reckonfs_model as model;
