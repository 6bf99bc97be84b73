//! What a cluster must answer: a plain tree in memory, a linearizability checker on it, and a user
//! who remembers every byte.
//!
//! It sees a cluster only through the client, so the cluster tests and the simulator share it.
//! Start with `tree.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod file_user;
mod heirlooms;
mod history;
mod inventory;
mod op;
mod random;
mod stalls;
mod tree;

pub use self::{
    file_user::FileUser,
    heirlooms::Heirlooms,
    history::{History, Verdict, race, race_into},
    inventory::Inventory,
    op::{Answer, Op, Reply},
    random::{Dice, random_bytes},
    stalls::{Stalls, under_load},
    tree::{Tree, User},
};
