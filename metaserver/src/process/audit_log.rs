//! Keeps a member's audit log on disk, and adds to it what is not a call on the namespace.

use std::{net::IpAddr, time::Duration};

use reckonfs_common::{
    Error, Result, host::grid::wake_every, net::security::Principal, ring::sharing::Audited,
};

use super::Member;
use crate::{
    backup::off_runtime,
    serving::audit_log::{Entry, Who},
};

/// A server that is killed loses the lines of this long.
const INTERVAL: Duration = Duration::from_millis(200);

pub async fn run(member: &Member) {
    let mut is_failing = false;
    loop {
        wake_every(INTERVAL).await;
        let error = member.store_audit_log().await.err();
        if let Some(error) = error.as_ref().filter(|_| !is_failing) {
            tracing::error!(%error, "cannot write the audit log; calls go on");
        }
        is_failing = error.is_some();
    }
}

pub fn who(principal: Option<&Principal>, address: Option<IpAddr>) -> Who {
    let user = match principal {
        Some(Principal::User(identity)) => Some(identity.name.as_str().into()),
        _ => None,
    };
    Who {
        real_user: user.clone(),
        user,
        address: address.map(|it| it.to_canonical()),
        origin: None,
    }
}

impl Member {
    pub async fn store_audit_log(&self) -> Result<()> {
        if !self.audit_files.has_pending() {
            return Ok(());
        }
        let (files, host) = (self.audit_files.clone(), self.host.clone());
        let most_bytes = self.map_cache.cluster_map().settings.audit_log_size();
        off_runtime(move || files.store(most_bytes, host.spare_bytes())).await
    }

    pub fn audit(
        &self,
        who: Who,
        call: &'static str,
        detail: Option<String>,
        error: Option<&Error>,
    ) {
        if self.map_cache.cluster_map().settings.audit_log != Audited::Off {
            (self.audit_files.log).note(&Entry::without_path(who, call, detail), error);
        }
    }
}
