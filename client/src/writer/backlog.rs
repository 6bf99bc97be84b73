//! Bytes that a writer has accepted and not yet sent.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

#[derive(Default)]
pub(super) struct Unsent {
    pieces: VecDeque<Bytes>,
    length: usize,
}

impl Unsent {
    pub fn len(&self) -> usize {
        self.length
    }

    pub fn push(&mut self, piece: Bytes) {
        if !piece.is_empty() {
            self.length += piece.len();
            self.pieces.push_back(piece);
        }
    }

    /// Puts bytes that must be sent again ahead of the rest.
    pub fn put_back(&mut self, earlier: VecDeque<Bytes>) {
        let later = std::mem::take(self).pieces;
        earlier
            .into_iter()
            .chain(later)
            .for_each(|piece| self.push(piece));
    }

    /// Takes up to `most` bytes, with no copy if one piece holds them.
    pub fn take(&mut self, most: usize) -> Bytes {
        let wanted = most.min(self.length);
        self.length -= wanted;
        let mut joined = Vec::new();
        while joined.len() < wanted
            && let Some(mut piece) = self.pieces.pop_front()
        {
            let part = piece.copy_to_bytes(piece.len().min(wanted - joined.len()));
            if !piece.is_empty() {
                self.pieces.push_front(piece);
            }
            if part.len() == wanted {
                return part;
            }
            joined.reserve_exact(wanted - joined.len());
            joined.extend_from_slice(&part);
        }
        joined.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_out_in_order_however_they_are_cut() {
        let mut backlog = Unsent::default();
        for piece in ["abc", "", "defg", "h"] {
            backlog.push(piece.into());
        }
        let sent = [backlog.take(2), backlog.take(0), backlog.take(3)];
        assert_eq!(sent, ["ab", "", "cde"]);
        backlog.put_back(sent.into());
        assert_eq!(backlog.len(), 8);
        assert_eq!(backlog.take(100), "abcdefgh");
        assert_eq!(backlog.len(), 0);
    }
}
