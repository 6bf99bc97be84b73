//! Answers other datanodes' and `fsck`'s questions about the replicas here.

use std::sync::Arc;

use reckonfs_common::{
    ErrorKind, Result, failpoint,
    ids::{BlockId, NodeId},
    level::{Level, Since},
    net::{self, Accepted},
    security::Principal,
    wall_clock,
    wire::audit::{AuditService, Holding, MAX_BLOCKS, ProbeReply},
};
use tarpc::context::Context;

use super::Keeper;

#[derive(Clone)]
struct Session {
    keeper: Arc<Keeper>,
    principal: Principal,
    /// Without secrets anyone may read any block, so there is nothing to keep from them.
    is_secure: bool,
}

impl Keeper {
    pub async fn serve(self: Arc<Self>, accepted: Accepted) {
        let session = Session {
            keeper: self,
            principal: accepted.principal,
            is_secure: accepted.stream.as_plain().is_none(),
        };
        net::serve_rpc(accepted.stream, session.serve()).await;
    }
}

impl Session {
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
            .keeper
            .config
            .directory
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

impl AuditService for Session {
    async fn fence(self, _: Context, map_version: u64) -> Result<()> {
        self.require_server()?;
        failpoint::hit("audit-before-fence").await;
        self.keeper.membership.adopt(map_version).await?;
        let config = &self.keeper.config;
        match config.fence.persist().await {
            // A failing disk acknowledges no write, and its drain must not wait for it.
            Err(_) if config.store.require_sound().await.is_err() => Ok(()),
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
        let Keeper {
            config,
            membership,
            peers,
            repairs,
            ..
        } = &*self.keeper;
        // The caller erases its replicas on this word, which a dying disk cannot keep.
        config.store.require_sound().await?;
        membership.adopt(map_version).await?;
        // The map is read first: erasures under its predecessors are over by then.
        let map = config.fence.map();
        let replicas = config.store.present(blocks.clone()).await?;
        let vouch = |(block, replica): (BlockId, Option<_>)| {
            let placement = map
                .locate(block)
                .filter(|placement| placement.nodes.contains(&config.node))?;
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
        let store = &self.keeper.config.store;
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
        let listed = self.keeper.config.store.list(from, MAX_BLOCKS).await?;
        Ok(listed.into_iter().map(|(block, _)| block).collect())
    }

    async fn raise_level(self, _: Context, _: Since<2>, level: Level) -> Result<()> {
        self.require_server()?;
        self.keeper.config.raise_level(level).await
    }

    async fn probe(self, _: Context, _: Since<2>) -> Result<ProbeReply> {
        self.require_server()?;
        let config = &self.keeper.config;
        let disk = config.store.try_a_write().await;
        *self.keeper.probed.lock() = Some(disk.clone());
        Ok(ProbeReply {
            disk,
            file_system: config.store.file_system(),
            clock: wall_clock::now(),
            generation: config.generation(),
            map_version: config.fence.map().version,
            testimony: config.witness.testimony(),
        })
    }
}
