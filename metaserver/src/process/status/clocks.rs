//! Names the servers whose wall clocks are off. Tokens and file times depend on those clocks.

use std::{collections::BTreeMap, time::Duration};

use reckonfs_common::{
    protocol::problem::{Problem, Severity},
    ring::cluster_map::ClusterMap,
};

use crate::peers::reports::Reports;

const TOLERANCE: Duration = Duration::from_secs(60);

pub fn problems(map: &ClusterMap, reports: &Reports) -> Vec<Problem> {
    let mut clocks: Vec<(u64, String)> = Vec::new();
    for (&node, report) in reports {
        let Some((report, clock)) = report.as_ref().ok().and_then(|it| Some((it, it.clock?)))
        else {
            continue;
        };
        clocks.push((clock, format!("metaserver {}", map.name_of(node))));
        if let Some(control) = &report.control {
            let leads = BTreeMap::from_iter(control.clock_leads.iter().copied());
            clocks.extend(
                control
                    .datanodes
                    .nodes
                    .iter()
                    .filter(|it| it.up)
                    .filter_map(|node| {
                        let clock = clock.saturating_add_signed(*leads.get(&node.id)?);
                        Some((clock, format!("datanode {}", node.address)))
                    }),
            );
        }
    }
    clocks.sort();
    let usual = clocks.get(clocks.len() / 2).map_or(0, |(clock, _)| *clock);
    let describe = |(clock, server): (u64, String)| {
        let error = Duration::from_millis(clock.abs_diff(usual));
        let side = if clock > usual { "ahead of" } else { "behind" };
        let minutes = (error.as_secs() + 30) / 60;
        let what = format!("the clock of {server} is {minutes} min {side} the others");
        let remedy = "set it, since tokens and file times depend on it";
        (error > TOLERANCE).then(|| Problem::new(Severity::Notice, what, remedy))
    };
    clocks.into_iter().filter_map(describe).collect()
}
