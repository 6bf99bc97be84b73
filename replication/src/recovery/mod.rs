//! Finds damage in a host's folder, and mends it from the other members.
//!
//! A member that may have forgotten something never votes or serves as if it were whole. Start with
//! `doubt.rs`.

mod alone;
mod aside;
mod doubt;
mod incident;
pub mod inquiry;
mod mending;
mod open;
mod review;
pub mod rollback;
pub mod scrub;

pub use self::{
    doubt::{Doubt, Judgement, PeerState},
    incident::{Divergence, Incidents, Remains},
    mending::Mending,
    open::{Opened, open},
    rollback::{StampNote, Stamps},
};
