//! A plain in-memory tree that says what each call must answer, and a linearizability checker on it.

mod history;
mod op;
mod random;
mod tree;

pub use self::{
    history::{History, Verdict, race},
    op::{Answer, Op, Reply},
    random::Dice,
    tree::{Tree, User},
};
