//! Finds damage in a host's folder, and mends it from the other replicas.
//!
//! Only [`open`] moves files. A host that meets damage while it runs stops, and is opened again:
//!
//! ```text
//! a failed read, the scrub, a peer's hello      a start
//!                  | incident                      |
//!                  +-------------> open <----------+
//!                                   | sets files aside
//!             a table is lost       |       the log is lost, torn or rolled back
//!                  +----------------+----------------+
//!                  |                                 | doubt: takes no part
//!                  |                              inquiry: asks the others
//!                  +-------------> floor <-----------+
//!                                   | follows a primary, and votes for no log below the floor
//!                                 whole
//! ```

mod aside;
mod doubt;
mod incident;
pub mod inquiry;
mod mending;
mod open;
mod open_tables;
mod rollback;
pub mod scrub;

pub use self::{
    doubt::{Doubt, Testimony, Verdict},
    incident::{Divergence, Incidents, Remains},
    mending::Mending,
    open::{Opened, open},
    rollback::{Hello, Stamp, Stamps},
};
