//! The paths and names that 0.1.0 had, for code that was written against it.

pub use reckonfs_host::{failpoint, telemetry};
pub use reckonfs_kit::fuzz;
pub use reckonfs_net::rpc_client;
pub use reckonfs_placement::{ledger, load};

pub mod cluster_map {
    pub use reckonfs_ring::{
        cluster_map::{GroupPlan as Bucket, GroupStage as Stage, *},
        settings::Settings,
    };
}

pub mod directory {
    pub use reckonfs_protocol::routing::MapCache as Directory;
}

pub mod folder {
    pub use reckonfs_host::{
        atomic_file::*,
        folder::{ServerKind as Role, *},
    };
}

pub mod ledger_copy {
    pub use reckonfs_protocol::routing::LedgerCopy;
}

pub mod router {
    pub use reckonfs_protocol::routing::{Router, Target, Trip};
}

pub mod security {
    pub use reckonfs_base::identity::Identity;
    pub use reckonfs_net::security::*;
}

pub mod wire {
    pub use reckonfs_blockio::messages as datanode;
    pub use reckonfs_protocol::{audit, ledger, refusal as routing, report};

    pub mod cluster {
        pub use reckonfs_protocol::{cluster::*, problem::*, view::*};
        pub use reckonfs_ring::{events::Order, settings::Setting};
    }

    pub mod control {
        pub use reckonfs_protocol::control::{MetaserverHeartbeat as Heartbeat, *};
        pub use reckonfs_ring::events::{Profile, Progress};
    }

    pub mod membership {
        pub use reckonfs_protocol::datanode_control::{DatanodeHeartbeat as Heartbeat, *};
    }

    pub mod namespace {
        pub use reckonfs_protocol::namespace::{
            EntryKind as Shape, ReadReply as Finding, ReadRequest as Inspection, *,
        };
        pub use reckonfs_ring::settings::{MAX_BLOCK_SIZE, MIN_BLOCK_SIZE};
    }
}
