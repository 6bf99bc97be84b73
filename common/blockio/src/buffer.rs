//! Packet-sized buffers that are aligned for direct I/O, and reused to spare page faults.

use std::ops::{Deref, DerefMut, Range};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::packet::PACKET_BYTES;

/// What direct I/O needs addresses, offsets and lengths to be multiples of.
pub const PAGE_BYTES: usize = 4096;
/// A packet, and a page for its checksums.
const BUFFER_BYTES: usize = PACKET_BYTES + PAGE_BYTES;
const MAX_SPARES: usize = 48;

static SPARES: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// It starts out holding whatever its last user left, so hand on only what you have filled.
pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub fn take() -> Self {
        let spare = SPARES.lock().pop();
        let memory = spare.unwrap_or_else(|| vec![0; BUFFER_BYTES + PAGE_BYTES]);
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        Self { memory, start }
    }

    /// Shares `range` without a copy. The buffer is reused once the last share is dropped.
    pub fn share(self, range: Range<usize>) -> Bytes {
        Bytes::from_owner(self).slice(range)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..][..BUFFER_BYTES]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..BUFFER_BYTES]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spares = SPARES.lock();
        if spares.len() < MAX_SPARES {
            spares.push(std::mem::take(&mut self.memory));
        }
    }
}
