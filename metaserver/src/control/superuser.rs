//! How the control group's primary changes files: as any client does.

use std::time::Duration;

use reckonfs_client::Client;
use reckonfs_common::{
    Result, identity::Identity, net::security::Security, protocol::routing::MapCache,
};

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const TOKEN_LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub fn client_of_superuser(map_cache: &MapCache, security: &Security) -> Result<Client> {
    let identity = Identity {
        name: map_cache.cluster_map().settings.superuser.clone(),
        groups: Vec::new(),
    };
    let credentials = security.act_as(identity, TOKEN_LIFETIME)?;
    Ok(Client::over(map_cache, credentials, CALL_TIMEOUT))
}
