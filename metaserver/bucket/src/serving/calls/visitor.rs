//! Whose rights the calls on one connection have.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind,
    identity::Identity,
    net::{Accepted, security::Principal},
    protocol::refusal::Routed,
    ring::{cluster_map::ClusterMap, sharing::GroupSource},
};

use crate::{
    namespace::{access::Caller, busy},
    serving::{Namespace, audit_log::Who},
};

/// Then its groups are looked up again.
const RECHECK: Duration = Duration::from_secs(1);

pub struct Visitor {
    principal: Principal,
    acts_as: Option<String>,
    who: Who,
    /// With when, and under which version of the map, it was worked out.
    known: Mutex<Option<(Instant, u64, Arc<Identity>)>>,
}

impl Visitor {
    pub fn new(accepted: &Accepted) -> Self {
        let real_user = match &accepted.principal {
            Principal::User(identity) => Some(identity.name.as_str().into()),
            Principal::Server => None,
        };
        let who = Who {
            user: (accepted.acts_as.as_deref().map(Arc::from)).or_else(|| real_user.clone()),
            real_user,
            address: accepted
                .stream
                .peer_addr()
                .ok()
                .map(|it| it.ip().to_canonical()),
            origin: None,
        };
        Self {
            principal: accepted.principal.clone(),
            acts_as: accepted.acts_as.clone(),
            who,
            known: Mutex::default(),
        }
    }

    pub fn who(&self, origin: Option<IpAddr>) -> Who {
        Who {
            origin,
            ..self.who.clone()
        }
    }

    pub async fn caller(&self, namespace: &Namespace, map: &ClusterMap) -> Routed<Caller> {
        let Principal::User(own) = &self.principal else {
            let message = "the namespace takes calls from users, not from servers";
            return Err(ErrorKind::PermissionDenied.because(message).into());
        };
        let known = || {
            if self.acts_as.is_none() && map.settings.groups_from == GroupSource::None {
                return Some(own.clone());
            }
            let known = self.known.lock();
            let (at, version, identity) = known.as_ref()?;
            (*version == map.version && at.elapsed() < RECHECK).then(|| identity.clone())
        };
        let identity = match known() {
            Some(identity) => identity,
            None => Box::pin(self.identify(own, namespace, map)).await?,
        };
        let superuser = identity.name == map.settings.superuser;
        Ok(Caller {
            identity,
            superuser,
        })
    }

    async fn identify(
        &self,
        own: &Identity,
        namespace: &Namespace,
        map: &ClusterMap,
    ) -> Routed<Arc<Identity>> {
        let (settings, proxy) = (&map.settings, &own.name);
        let mut identity = match self.acts_as.clone() {
            Some(name) => Identity {
                name,
                groups: Vec::new(),
            },
            None => own.clone(),
        };
        let refusal = |name: &str| {
            let message =
                format!("{proxy} is not allowed to impersonate {name:.80}; see --proxy-users");
            Err(ErrorKind::PermissionDenied.because(message).into())
        };
        // Before any lookup, which a stranger must not be able to cause for any name.
        if self.acts_as.is_some()
            && !(settings.proxy_users.names(proxy) && identity.validate().is_ok())
        {
            return refusal(&identity.name);
        }
        let groups = namespace
            .groups
            .of(&identity.name, &settings.groups_from)
            .await;
        let groups = groups.map_err(|error| busy(error.to_string()))?;
        identity.groups.retain(|group| !groups.contains(group));
        identity.groups.extend_from_slice(&groups);
        if self.acts_as.is_some()
            && !settings
                .proxy_users
                .allow(proxy, &identity, &settings.superuser)
        {
            return refusal(&identity.name);
        }
        let identity = Arc::new(identity);
        *self.known.lock() = Some((Instant::now(), map.version, identity.clone()));
        Ok(identity)
    }
}
