//! Greetings, by which metaservers find each other when the map cannot tell them where to look.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result,
    address::Address,
    ids::NodeId,
    level::Level,
    net::{Channel, Connector, LocalIdentity, Pool, security::Security},
    protocol::{
        control::{ControlClient, Greeting, Standing},
        routing::MapCache,
    },
    ring::{cluster_map::ClusterMap, events::Profile},
};

use super::sightings::Sightings;

const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_LEADS: usize = 1024;

pub type Replies = Vec<(Address, Result<Greeting>)>;

pub struct Discovery {
    profile: Profile,
    identity: LocalIdentity,
    process: u64,
    pub sightings: Sightings,
    seeds: Vec<Address>,
    /// It expects no cluster, so that a stranger can be told from a silence.
    pool: Pool<ControlClient>,
    /// Set once the server is a member.
    map_cache: OnceLock<MapCache>,
    /// What the server says until then.
    standing: Mutex<Standing>,
    /// A member's greeting that came before then.
    invitation: Mutex<Option<Greeting>>,
    /// Addresses at which others say that members are.
    leads: Mutex<BTreeSet<Address>>,
    is_lost: AtomicBool,
    /// Why this server must stop, once it has met the other side of a restore.
    superseded: OnceLock<Error>,
}

impl Discovery {
    pub fn new(profile: Profile, security: &Security, seeds: &[Address]) -> Self {
        let connector = Connector::for_server(security).named(profile.node);
        Self {
            identity: LocalIdentity::new(profile.node).at(connector.cluster_level().clone()),
            process: rand::random(),
            sightings: Sightings::default(),
            profile,
            seeds: seeds.to_vec(),
            pool: Pool::new(connector, Channel::Control),
            map_cache: OnceLock::new(),
            standing: Mutex::new(Standing::Joiner),
            invitation: Mutex::default(),
            leads: Mutex::default(),
            is_lost: AtomicBool::new(true),
            superseded: OnceLock::new(),
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn identity(&self) -> &LocalIdentity {
        &self.identity
    }

    pub fn seeds(&self) -> &[Address] {
        &self.seeds
    }

    /// Whether this very process sent it, and not one on a copy of its folder.
    pub fn is_own(&self, greeting: &Greeting) -> bool {
        let is_silent_on_it = self.profile.build.level == Level::FIRST;
        greeting.from == self.profile && (greeting.process == self.process || is_silent_on_it)
    }

    pub fn connector(&self) -> &Connector {
        self.pool.connector()
    }

    pub fn stand_as(&self, standing: Standing) {
        *self.standing.lock() = standing;
    }

    pub fn stand_as_member(&self, map_cache: &MapCache) {
        self.map_cache.get_or_init(|| map_cache.clone());
    }

    /// Once the server has been a member.
    pub fn map_cache(&self) -> Option<MapCache> {
        self.map_cache.get().cloned()
    }

    pub fn take_invitation(&self) -> Option<Greeting> {
        self.invitation.lock().take()
    }

    fn greeting(&self) -> Greeting {
        let standing = match self.map_cache.get() {
            None => self.standing.lock().clone(),
            Some(map_cache) => {
                let map = map_cache.cluster_map();
                let members = map.metaservers.iter();
                let moved = members.filter_map(|(&node, server)| {
                    map_cache.address(node).filter(|now| *now != server.address)
                });
                let contacts = moved.collect();
                let is_lost = self.is_lost.load(Relaxed);
                Standing::Member {
                    map,
                    contacts,
                    is_lost,
                }
            }
        };
        let from = self.profile.clone();
        let process = self.process;
        Greeting {
            from,
            standing,
            process,
        }
    }

    pub fn answer(&self, greeting: Greeting) -> Greeting {
        self.hear(&greeting);
        if let Standing::Member { map, .. } = &greeting.standing {
            self.identity.note_expected(map.cluster);
        }
        if self.map_cache.get().is_none() && matches!(greeting.standing, Standing::Member { .. }) {
            *self.invitation.lock() = Some(greeting);
        }
        self.greeting()
    }

    fn hear(&self, greeting: &Greeting) {
        self.sightings.note(greeting);
        let Greeting { from, standing, .. } = greeting;
        let (
            Some(map_cache),
            Standing::Member {
                map,
                contacts,
                is_lost,
            },
        ) = (self.map_cache.get(), standing)
        else {
            return;
        };
        let own = map_cache.cluster_map();
        if let Err(error) = refuse_if_lost(map, self.profile.node) {
            self.superseded.get_or_init(|| error);
            return;
        } else if own.shuts_out(from.node) || own.supersedes(map) {
            return;
        } else if !are_kin(map, &own) && !map.supersedes(&own) {
            if let Some(error) = gives_way(&own, map, &from.address, *is_lost) {
                self.superseded.get_or_init(|| error);
            }
            return;
        }
        map_cache.install_cluster_map(map.clone());
        map_cache.note_address(from.node, from.address.clone());
        let mut leads = self.leads.lock();
        let room = MAX_LEADS.saturating_sub(leads.len());
        leads.extend(contacts.iter().take(room).cloned());
    }

    pub async fn greet(&self, address: &Address, node: Option<NodeId>) -> Result<Greeting> {
        let greeting = self.greeting();
        if node.is_none() && *address == self.profile.address {
            return Ok(greeting);
        }
        let call =
            |client: ControlClient, context| async move { client.greet(context, greeting).await };
        let reply = self.pool.call(address, node, TIMEOUT, call).await?;
        self.hear(&reply);
        Ok(reply)
    }

    /// Checks that a server is where it says it is.
    pub async fn reach(&self, profile: &Profile) -> Result<()> {
        self.greet(&profile.address, Some(profile.node)).await?;
        Ok(())
    }

    pub async fn greet_all(&self, addresses: impl IntoIterator<Item = Address>) -> Replies {
        let greet = |address| async move {
            let reply = self.greet(&address, None).await;
            (address, reply)
        };
        join_all(addresses.into_iter().map(greet)).await
    }

    /// Also notes what to tell the other side of a restore.
    pub fn refuse_if_superseded(&self, is_lost: bool) -> Result<()> {
        self.is_lost.store(is_lost, Relaxed);
        self.superseded.get().cloned().map_or(Ok(()), Err)
    }

    /// Greets every address at which a member may be. Fails if the server's command line leads
    /// to a cluster other than its folder's.
    pub async fn search(&self, map_cache: &MapCache) -> Result<()> {
        let map = map_cache.cluster_map();
        let mut addresses = std::mem::take(&mut *self.leads.lock());
        addresses.extend(self.seeds.iter().cloned());
        addresses.extend(
            map.metaservers
                .keys()
                .filter_map(|&node| map_cache.address(node)),
        );
        let mut replies = self.greet_all(addresses).await;
        replies.retain(|(address, reply)| {
            let own = reply
                .as_ref()
                .is_ok_and(|it| it.from.node == self.profile.node);
            self.seeds.contains(address) && !own
        });
        self.superseded.get().cloned().map_or(Ok(()), Err)?;
        refuse_strangers(&map, &replies)
    }
}

pub fn refuse_if_lost(map: &ClusterMap, node: NodeId) -> Result<()> {
    if !map.shuts_out(node) {
        return Ok(());
    }
    Err(ErrorKind::Incompatible.because(
        "this folder was given up as lost by `reckon admin recover`, and the cluster has gone on \
         without it; to join as a new metaserver, choose another --dir",
    ))
}

fn are_kin(a: &ClusterMap, b: &ClusterMap) -> bool {
    (a.cluster, a.lineage) == (b.cluster, b.lineage)
}

/// Of two sides of a restore, the one with the lower generation stops. A restore that has not
/// finished stops too, and does not take the datanodes from a side that still works.
fn gives_way(
    own: &ClusterMap,
    other: &ClusterMap,
    address: &Address,
    is_lost: bool,
) -> Option<Error> {
    let cluster = own.cluster;
    let reason = if other.cluster != cluster || other.restoring {
        return None;
    } else if own.restoring && other.generation >= own.generation && !is_lost {
        format!(
            "this folder is from a backup of cluster {cluster}, which still runs at {address}; \
             to restore, stop all its metaservers first, or to join it, choose another --dir"
        )
    } else if other.generation > own.generation && !own.restoring {
        format!(
            "this folder is from before a restore of cluster {cluster}, which runs at {address}; \
             to join it, choose another --dir, or to go back to the old folders, stop all its \
             metaservers first"
        )
    } else {
        return None;
    };
    Some(ErrorKind::Incompatible.because(reason))
}

/// It takes a majority, so that one misplaced folder stops its own server and no other.
fn refuse_strangers(own: &Arc<ClusterMap>, seeds: &Replies) -> Result<()> {
    let strangers = seeds.iter().filter_map(|(address, reply)| match reply {
        Ok(Greeting {
            standing: Standing::Member { map, .. },
            ..
        }) if map.cluster != own.cluster => Some((address, map.cluster)),
        _ => None,
    });
    let strangers: Vec<_> = strangers.collect();
    let ours = own.cluster;
    match strangers.first() {
        Some(&(address, theirs)) if strangers.len() * 2 > seeds.len() => {
            Err(ErrorKind::Incompatible.because(format!(
                "this folder belongs to cluster {ours}, but {address} belongs to {theirs}; \
                 check the addresses, and that its disk is mounted"
            )))
        }
        _ => Ok(()),
    }
}
