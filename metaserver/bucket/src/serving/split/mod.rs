//! A directory starts with one stripe, and is split over more once it is large or busy.
//!
//! Nobody uses a directory between the mark that begins its split and the commit that ends it, and
//! any later primary can go on from that mark. Start with `watch.rs`, then `owner.rs` and `spread.rs`.

mod old_listing;
mod owner;
mod spread;
mod watch;

pub use self::watch::SmallDirectories;
