//! Looks at how far a host's mending has come, and words it for an operator.

use std::{collections::BTreeSet, fs, time::Duration};

use reckonfs_common::{
    Result,
    ids::BucketId,
    protocol::problem::{Problem, Severity},
};

use super::{
    Judgement,
    aside::{Aside, DamageReport, Fate},
    mending::risk,
};
use crate::{group::RaftNode, metrics, shared::Shared};

const NOTICE_LASTS: Duration = Duration::from_secs(24 * 3600);

fn name_groups(groups: impl IntoIterator<Item = BucketId>) -> Option<String> {
    let mut groups = groups.into_iter();
    let first = groups.next()?;
    Some(match groups.count() {
        0 => first.to_string(),
        more => format!("{first} and {more} more group(s)"),
    })
}

impl Shared {
    pub async fn review(&self, has_every_role: bool) -> Result<()> {
        if has_every_role {
            self.records.stop_doubting().await?;
        }
        let replicas = self.replicas();
        let unwhole = replicas.iter().filter(|it| !it.is_whole()).count();
        metrics::MENDING.set(unwhole as i64);
        let is_led = replicas
            .iter()
            .all(|it| it.lead.current().primary.is_some());
        let is_mended = has_every_role && unwhole == 0 && is_led;
        let (room, dir) = (self.network.room.clone(), self.dir.clone());
        let (aside, consent) = (Aside::within(&self.dir), self.mending.consent.clone());
        let review = move || {
            room.measure(&dir);
            if is_mended && consent.exists() {
                fs::remove_file(consent)?;
            }
            if is_mended && aside.close_findings(Fate::Mended)? {
                tracing::info!("every replica is mended");
            }
            aside.expire(room.is_low())?;
            Ok(aside.findings())
        };
        let findings = self.health.blocking(review).await?;
        metrics::FINDINGS.set(findings.len() as i64);
        *self.mending.findings.lock() = findings;
        let mut risks = self.mending.risks.lock();
        risks.retain(|_, (since, _)| since.elapsed() < NOTICE_LASTS);
        Ok(())
    }

    pub fn problems(&self) -> Vec<Problem> {
        let mut problems = Vec::from_iter(self.network.room.problem());
        let mut say = |severity, what, remedy| {
            problems.push(Problem {
                severity,
                what,
                remedy,
            })
        };
        let mut unwhole = self.replicas();
        // A group that is taken up a second time also starts below its floor, and soon passes it.
        let is_mending = self
            .mending
            .findings
            .lock()
            .iter()
            .any(|it| it.fate == Fate::Mending);
        let is_news =
            |it: &RaftNode| it.trust.doubt().is_some() || it.lead.current().primary.is_none();
        unwhole.retain(|it| !it.is_whole() && (is_mending || is_news(it)));
        if let Some(groups) = name_groups(unwhole.iter().map(|it| it.id)) {
            let obstacles: Vec<_> = unwhole
                .iter()
                .map(|it| it.trust.obstacle.lock().clone())
                .collect();
            let missing = obstacles.iter().flat_map(|obstacle| match obstacle {
                Some(Judgement::Missing(nodes)) => &nodes[..],
                _ => &[],
            });
            let missing: BTreeSet<_> = missing.map(|&it| self.network.name_of(it)).collect();
            let consent = format!(
                "to go on although acknowledged changes may be lost, create the file {} there",
                self.mending.consent.display()
            );
            let is_led = unwhole.iter().all(|it| it.lead.current().primary.is_some());
            let doubts = unwhole.iter().filter_map(|it| it.trust.doubt()).count();
            let (state, remedy) = if !missing.is_empty() {
                let missing = Vec::from_iter(missing).join(" and ");
                let state = format!("wait to hear from {missing} what damage may have cost them");
                (state, format!("start {missing}; or, {consent}"))
            } else if obstacles.contains(&Some(Judgement::Outnumbered)) {
                let state = "are damaged, and so are most of the others".to_owned();
                (state, format!("restore a backup; or, {consent}"))
            } else if is_led || obstacles.len() == doubts {
                ("are being mended from the others".to_owned(), String::new())
            } else {
                let state = "wait for a primary that has all that they had".to_owned();
                (
                    state,
                    format!("start any metaserver that is down; or, {consent}"),
                )
            };
            let what = format!("its replicas of {groups} {state}");
            say(Severity::Degraded, what, remedy);
        }
        for DamageReport { folder, why, fate } in self.mending.findings.lock().iter() {
            let folder = folder.display();
            let (outcome, remedy) = match fate {
                Fate::Mending => ("it is being mended", "check its disk".to_owned()),
                Fate::Mended => ("it has been mended", "check its disk".to_owned()),
                Fate::Kept => (
                    "changes may have been lost",
                    format!("check recent files, and then delete {folder}"),
                ),
            };
            let what = format!("it found damage ({why}), and {outcome}");
            say(Severity::Notice, what, remedy);
        }
        for (&doubt, (_, groups)) in self.mending.risks.lock().iter() {
            let groups = name_groups(groups.iter().copied()).unwrap_or_default();
            let what = format!("in {groups}, {}", risk(doubt));
            say(Severity::Notice, what, "check recent files".to_owned());
        }
        problems
    }
}
