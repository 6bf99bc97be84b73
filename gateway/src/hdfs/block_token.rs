//! The token that comes with each block. It says what the block is, and proves the right to use it.

use std::time::SystemTime;

use bytes::Bytes;
use reckonfs_common::{
    ErrorKind, Result, codec,
    ids::{BlockId, BlockTag},
    net::security::{Capability, Security},
    path::FsPath,
    protocol::namespace::WriteHandle,
};
use serde::{Deserialize, Serialize};

use super::{bearer::Bearer, messages::types::HadoopToken};

const KIND: &str = "RECKONFS_BLOCK";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct BlockToken {
    pub bearer: Bearer,
    /// Whether the bytes may leave the machine without TLS.
    pub plain: bool,
    expires: SystemTime,
    pub right: BlockRight,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum BlockRight {
    Read(BlockBytes),
    Write(WriteRight),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum BlockBytes {
    Pieces(Vec<BlockPiece>),
    /// A tiny file travels in its token, since a Hadoop client takes bytes only from a data port.
    Inline(Bytes),
}

/// One of the cluster's own blocks, as a part of the block that a Hadoop client sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct BlockPiece {
    pub id: BlockId,
    pub tag: BlockTag,
    pub length: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct WriteRight {
    pub path: FsPath,
    pub handle: WriteHandle,
    pub block_size: u64,
    /// Where the block starts in its file.
    pub start: u64,
    /// The nodes that the client was given.
    pub pipeline: usize,
}

impl BlockToken {
    pub fn new(bearer: Bearer, plain: bool, right: BlockRight) -> Self {
        Self {
            bearer,
            plain,
            expires: SystemTime::now() + Capability::LIFETIME,
            right,
        }
    }

    pub fn sign(&self, security: &Security) -> Result<HadoopToken> {
        let identifier = codec::encode(self)?;
        Ok(HadoopToken {
            password: security.sign(&identifier),
            identifier,
            kind: KIND.to_owned(),
            service: String::new(),
        })
    }

    pub fn verify(token: &HadoopToken, security: &Security) -> Result<Self> {
        let refusal = |why| {
            let message = format!("the block token {why}; ask a gateway for the block again");
            ErrorKind::Unauthenticated.because(message)
        };
        if !security.is_signed(&token.identifier, &token.password) {
            return Err(refusal("is not signed by this cluster"));
        }
        let token: Self = codec::decode(&token.identifier).map_err(|_| refusal("is not ours"))?;
        if security.is_secure() && token.expires < SystemTime::now() {
            return Err(refusal("has expired"));
        }
        Ok(token)
    }
}

#[cfg(test)]
mod tests {
    use reckonfs_kit::fuzz;

    use super::*;

    #[test]
    fn fuzz_block_token() {
        let piece = BlockPiece {
            id: BlockId(7),
            tag: BlockTag([1, 2, 3]),
            length: 1 << 27,
        };
        let right = BlockRight::Read(BlockBytes::Pieces(vec![piece; 3]));
        let token = BlockToken::new(
            Bearer {
                proof: crate::hdfs::bearer::Proof::Name("ann".into()),
                acts_as: None,
            },
            true,
            right,
        );
        let signed = token.sign(&Security::insecure()).unwrap();
        assert_eq!(
            BlockToken::verify(&signed, &Security::insecure()),
            Ok(token)
        );
        fuzz::run([signed.identifier.clone()], |bytes| {
            let token = HadoopToken {
                identifier: bytes.to_vec(),
                ..signed.clone()
            };
            BlockToken::verify(&token, &Security::insecure()).is_ok()
        });
    }
}
