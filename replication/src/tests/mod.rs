//! Tests on real disks and loopback sockets, with a key-value machine.

mod benchmarks;
mod damage;
mod elections;
mod formats;
mod members;
mod rig;
mod rollback;
mod storage;
