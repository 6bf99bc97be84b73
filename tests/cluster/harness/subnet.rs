//! A range of loopback addresses that no other test on this machine uses.

use std::{
    net::{Ipv4Addr, TcpListener},
    sync::atomic::{AtomicU8, Ordering},
};

const CLAIM_PORT: u16 = 7399;

/// `127.x.y.0/24`, claimed by holding a port on its first address.
pub struct Subnet {
    prefix: [u8; 2],
    next_host: AtomicU8,
    _claim: TcpListener,
}

impl Subnet {
    pub fn claim() -> Self {
        let attempt = |_| {
            let prefix = [rand::random_range(1..=254), rand::random()];
            let first = Ipv4Addr::new(127, prefix[0], prefix[1], 1);
            Some(Self {
                prefix,
                next_host: AtomicU8::new(2),
                _claim: TcpListener::bind((first, CLAIM_PORT)).ok()?,
            })
        };
        (0..100)
            .find_map(attempt)
            .expect("cluster tests need all of 127.0.0.0/8 on loopback, as on Linux")
    }

    /// An address that has not been handed out before.
    pub fn fresh_host(&self) -> Ipv4Addr {
        let host = self.next_host.fetch_add(1, Ordering::Relaxed);
        assert!(host < u8::MAX, "the subnet has no address left");
        Ipv4Addr::new(127, self.prefix[0], self.prefix[1], host)
    }

    /// `host:port` on a fresh host.
    pub fn fresh_address(&self) -> String {
        format!("{}:7400", self.fresh_host())
    }
}
