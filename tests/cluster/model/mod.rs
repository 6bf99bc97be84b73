//! A plain in-memory tree that says what each call must answer, and a linearizability checker on it.

mod history;
mod op;
mod random;
mod tree;

pub use history::{History, Verdict, race};
pub use op::{Answer, Op, Reply};
pub use random::Dice;
pub use tree::{Tree, User};
