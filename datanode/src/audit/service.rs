//! Answers other datanodes' and `fsck`'s questions about the replicas here.

use std::sync::Arc;

use reckonfs_common::{
    ErrorKind, Result,
    host::{failpoint, wall_clock},
    ids::{BlockId, NodeId},
    level::{Level, Since},
    net::{Accepted, security::Principal},
    protocol::audit::{AuditService, Holding, MAX_BLOCKS, ProbeReply},
};
use tarpc::context::Context;

use crate::maintenance::Maintenance;

#[derive(Clone)]
struct AuditServer {
    maintenance: Arc<Maintenance>,
    principal: Principal,
    /// Without secrets anyone may read any block, so there is nothing to keep from them.
    is_secure: bool,
}

impl Maintenance {
    pub async fn serve(self: Arc<Self>, accepted: Accepted) {
        let session = AuditServer {
            maintenance: self,
            principal: accepted.principal,
            is_secure: accepted.stream.as_plain().is_none(),
        };
        reckonfs_common::net::serve_rpc(accepted.stream, session.serve()).await;
    }
}

impl AuditServer {
    fn require_server(&self) -> Result<()> {
        match self.principal {
            Principal::Server => Ok(()),
            Principal::User(_) => {
                Err(ErrorKind::PermissionDenied.because("only servers may make this call"))
            }
        }
    }

    fn require_inspector(&self) -> Result<()> {
        let superuser = &self
            .maintenance
            .parts
            .map_cache
            .cluster_map()
            .settings
            .superuser;
        match &self.principal {
            Principal::User(user) if self.is_secure && user.name != *superuser => {
                let refusal = format!("only the superuser, {superuser}, may check replicas");
                Err(ErrorKind::PermissionDenied.because(refusal))
            }
            _ => Ok(()),
        }
    }
}

fn check_count(blocks: &[BlockId]) -> Result<()> {
    match blocks.len() {
        ..=MAX_BLOCKS => Ok(()),
        _ => Err(ErrorKind::LimitExceeded
            .because(format!("one call may name at most {MAX_BLOCKS} blocks"))),
    }
}

impl AuditService for AuditServer {
    async fn fence(self, _: Context, map_version: u64) -> Result<()> {
        self.require_server()?;
        failpoint::hit("audit-before-fence").await;
        self.maintenance.heartbeats.adopt(map_version).await?;
        let parts = &self.maintenance.parts;
        match parts.adopted_map.persist().await {
            // A failing disk acknowledges no write, and its drain must not wait for it.
            Err(_) if parts.store.require_sound().await.is_err() => Ok(()),
            stored => stored,
        }
    }

    async fn vouch(
        self,
        _: Context,
        caller: NodeId,
        map_version: u64,
        blocks: Vec<BlockId>,
    ) -> Result<Vec<Option<u64>>> {
        self.require_server()?;
        check_count(&blocks)?;
        let Maintenance {
            parts,
            heartbeats,
            peers,
            repairs,
            ..
        } = &*self.maintenance;
        // The caller erases its replicas on this word, which a dying disk cannot keep.
        parts.store.require_sound().await?;
        heartbeats.adopt(map_version).await?;
        // The map is read first: erasures under its predecessors are over by then.
        let map = parts.adopted_map.map();
        let replicas = parts.store.present(blocks.clone()).await?;
        let vouch = |(block, replica): (BlockId, Option<_>)| {
            let placement = map
                .locate(block)
                .filter(|placement| placement.nodes.contains(&parts.node))?;
            if replica.map(Holding::from).is_some_and(Holding::is_whole) {
                return Some(placement.epoch);
            }
            if !placement.former.contains(&caller) && peers.note_offer(block, caller) {
                repairs.announce();
            }
            None
        };
        Ok(blocks.into_iter().zip(replicas).map(vouch).collect())
    }

    async fn survey(
        self,
        _: Context,
        blocks: Vec<BlockId>,
        verify: bool,
    ) -> Result<Vec<Option<Holding>>> {
        self.require_inspector()?;
        check_count(&blocks)?;
        let store = &self.maintenance.parts.store;
        let mut replicas = Vec::new();
        if verify {
            for block in blocks {
                replicas.push(store.verify(block).await?);
            }
        } else {
            replicas = store.present(blocks).await?;
        }
        Ok(replicas
            .into_iter()
            .map(|replica| replica.map(Holding::from))
            .collect())
    }

    async fn list(self, _: Context, from: BlockId) -> Result<Vec<BlockId>> {
        self.require_inspector()?;
        let listed = self.maintenance.parts.store.list(from, MAX_BLOCKS).await?;
        Ok(listed.into_iter().map(|(block, _)| block).collect())
    }

    async fn raise_level(self, _: Context, _: Since<2>, level: Level) -> Result<()> {
        self.require_server()?;
        self.maintenance.parts.raise_level(level).await
    }

    async fn probe(self, _: Context, _: Since<2>) -> Result<ProbeReply> {
        self.require_server()?;
        let parts = &self.maintenance.parts;
        let disk = parts.store.try_a_write().await;
        *self.maintenance.probed.lock() = Some(disk.clone());
        Ok(ProbeReply {
            disk,
            file_system: parts.store.file_system(),
            clock: wall_clock::now(),
            generation: parts.generation(),
            map_version: parts.adopted_map.map().version,
            testimony: parts.witness.testimony(),
        })
    }
}
