//! Whether the groups of a metaserver can do without its folder.

use reckonfs_common::{
    ids::{BucketId, NodeId},
    ring::cluster_map::ClusterMap,
};

use crate::peers::reports::ReportCollector;

/// A group that may need the replica on `node`, which does not answer.
///
/// A primary has a majority, and so all that was acknowledged. Without one, the missing replica
/// may be the last to have some of it.
pub async fn group_in_need(
    collector: &ReportCollector,
    map: &ClusterMap,
    node: NodeId,
) -> Option<BucketId> {
    let reports = collector.reports(map, false).await;
    if reports.get(&node).is_some_and(Result::is_ok) {
        return None;
    }
    let led = reports.values().flatten().flat_map(|report| &report.led);
    map.unled_group(node, &led.map(|group| group.bucket).collect())
}
