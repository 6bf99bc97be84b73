//! Finds the server that should get a call, from a cached copy of the maps.
//!
//! The cache may be stale. A wrong guess costs a redirect, and never a wrong answer. Start with
//! `router.rs`.

mod ledger_copy;
mod load_board;
mod map_cache;
mod map_history;
mod router;
mod secrets;

pub use self::{
    ledger_copy::LedgerCopy,
    map_cache::MapCache,
    router::{Router, Target, Trip},
};
