//! Bounds the chunks of an `aws-chunked` body, since `s3s` holds each one whole.
//!
//! Some clients send gigabytes as one unsigned chunk. That is cut into the pieces in which it arrives.

use std::collections::VecDeque;

use axum::http::HeaderMap;
use bytes::Bytes;
use s3s::{S3Result, s3_error};

use super::call::header;
use crate::{http::RequestBody, limits::MAX_SIGNED_CHUNK_BYTES};

const MAX_LINE_BYTES: usize = 1024;
const LINE_END: Bytes = Bytes::from_static(b"\r\n");

enum Position {
    /// In the line that gives a chunk's size.
    Size,
    /// In a chunk, with so many bytes to come.
    Data { left: u64, is_signed: bool },
    /// In the line end after a chunk.
    End { is_signed: bool },
    /// Past the last chunk, or in a body that has none.
    Rest,
}

pub(super) struct Reframer {
    position: Position,
    line: Vec<u8>,
    ready: VecDeque<Bytes>,
}

impl Reframer {
    pub fn for_request(headers: &HeaderMap) -> Self {
        let payload = header(headers, "x-amz-content-sha256").unwrap_or_default();
        Self::at(match payload.starts_with("STREAMING-") {
            true => Position::Size,
            false => Position::Rest,
        })
    }

    fn at(position: Position) -> Self {
        Self {
            position,
            line: Vec::new(),
            ready: VecDeque::new(),
        }
    }

    pub async fn next(&mut self, body: &mut RequestBody) -> S3Result<Option<Bytes>> {
        while self.ready.is_empty() {
            match body.next().await {
                Ok(Some(bytes)) => self.push(bytes)?,
                Ok(None) if matches!(self.position, Position::Rest) => break,
                Ok(None) => return Err(s3_error!(IncompleteBody, "the last chunk is missing")),
                Err(cut) => return Err(s3_error!(IncompleteBody, "{}", cut.message)),
            }
        }
        Ok(self.ready.pop_front())
    }

    fn push(&mut self, mut bytes: Bytes) -> S3Result {
        while !bytes.is_empty() {
            match self.position {
                Position::Rest => self.ready.push_back(std::mem::take(&mut bytes)),
                Position::Data { left, is_signed } => {
                    let data = bytes.split_to(left.min(bytes.len() as u64) as usize);
                    self.position = match left - data.len() as u64 {
                        0 => Position::End { is_signed },
                        left => Position::Data { left, is_signed },
                    };
                    let size = (!is_signed).then(|| format!("{:x}\r\n", data.len()).into());
                    let end = (!is_signed).then_some(LINE_END);
                    self.ready
                        .extend([size, Some(data), end].into_iter().flatten());
                }
                Position::Size | Position::End { .. } => {
                    let end = bytes.iter().position(|&byte| byte == b'\n');
                    self.line
                        .extend(bytes.split_to(end.map_or(bytes.len(), |it| it + 1)));
                    if self.line.len() > MAX_LINE_BYTES {
                        return Err(malformed());
                    } else if end.is_some() {
                        self.end_line()?;
                    }
                }
            }
        }
        Ok(())
    }

    fn end_line(&mut self) -> S3Result {
        let line = Bytes::from(std::mem::take(&mut self.line));
        let text = str::from_utf8(&line)
            .ok()
            .and_then(|it| it.strip_suffix("\r\n"));
        let text = text.ok_or_else(malformed)?;
        let (position, is_kept) = match self.position {
            Position::End { is_signed } if text.is_empty() => (Position::Size, is_signed),
            Position::Size => {
                let (size, signature) = text.split_once(';').unwrap_or((text, ""));
                let is_signed = !signature.is_empty();
                // `s3s` would read another size from such a line.
                if is_signed && size.len() > 8 || !size.bytes().all(|it| it.is_ascii_hexdigit()) {
                    return Err(malformed());
                }
                match u64::from_str_radix(size, 16).map_err(|_| malformed())? {
                    0 => (Position::Rest, true),
                    left if is_signed && left > MAX_SIGNED_CHUNK_BYTES => {
                        let most = MAX_SIGNED_CHUNK_BYTES;
                        return Err(s3_error!(
                            InvalidRequest,
                            "a signed chunk may have {most} bytes"
                        ));
                    }
                    left => (Position::Data { left, is_signed }, is_signed),
                }
            }
            _ => return Err(malformed()),
        };
        self.position = position;
        self.ready.extend(is_kept.then_some(line));
        Ok(())
    }
}

fn malformed() -> s3s::S3Error {
    s3_error!(InvalidRequest, "the body is not in the aws-chunked form")
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn reframe(body: &[u8], step: usize) -> S3Result<Vec<u8>> {
        let mut reframer = Reframer::at(Position::Size);
        for piece in body.chunks(step) {
            reframer.push(Bytes::copy_from_slice(piece))?;
        }
        Ok(reframer.ready.into_iter().flatten().collect())
    }

    #[test]
    fn an_unsigned_chunk_is_cut_as_it_arrives() {
        let cut = reframe(b"9\r\nabcdefghi\r\n0\r\nsum:1\r\n\r\n", 5).unwrap();
        assert_eq!(
            cut,
            b"2\r\nab\r\n5\r\ncdefg\r\n2\r\nhi\r\n0\r\nsum:1\r\n\r\n"
        );
    }

    #[test]
    fn a_signed_chunk_stays_as_it_is_unless_it_is_huge() {
        let body = b"3;chunk-signature=a\r\na\nc\r\n0;chunk-signature=b\r\n\r\n";
        for step in 1..body.len() {
            assert_eq!(reframe(body, step).unwrap(), body);
        }
        assert!(reframe(b"1000001;chunk-signature=a\r\n", 9).is_err());
        assert!(reframe(b"0000001000;chunk-signature=a\r\n", 9).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]
        #[test]
        fn how_a_body_arrives_does_not_decide_whether_it_is_taken(
            body in "([0-3f;x]|\r\n){0,24}",
            step in 1..8usize,
        ) {
            let body = body.as_bytes();
            prop_assert_eq!(reframe(body, step).is_ok(), reframe(body, 99).is_ok());
        }
    }
}
