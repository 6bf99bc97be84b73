//! The ring as a picture: one sector for each bucket, with its primary outside its standbys.

use maud::{Markup, html};
use reckonfs_common::{
    ids::NodeId,
    protocol::cluster::{BucketStatus, ClusterStatus},
    ring::VNODES,
};

use super::widgets::{count, plural};

const OUTER_RADIUS: f64 = 148.0;
const PRIMARY_WIDTH: f64 = 32.0;
/// Shared by the standbys, whatever their number.
const STANDBYS_WIDTH: f64 = 32.0;
const BAND_GAP: f64 = 3.0;
/// In virtual nodes.
const SECTOR_GAP: f64 = 10.0;

/// Neither red nor green, which mean down and up. Beyond eight servers they repeat.
fn colour(index: usize) -> &'static str {
    const COLOURS: [&str; 8] = [
        "#3b6fd4", "#e0a030", "#2aa7b0", "#8a5cd0", "#5d6b82", "#d070b8", "#9a7040", "#7cb4ec",
    ];
    COLOURS[index % COLOURS.len()]
}

/// The key to the picture, for the metaserver at `index` of the status.
pub(super) fn swatch(index: usize) -> Markup {
    html! { svg.swatch viewBox="0 0 2 2" aria-hidden="true" { circle cx="1" cy="1" r="1" fill=(colour(index)) {} } }
}

struct Sector<'a> {
    status: &'a ClusterStatus,
    bucket: &'a BucketStatus,
    start: u64,
}

impl Sector<'_> {
    fn draw(&self) -> Markup {
        let primary = self.bucket.primary;
        let standbys: Vec<_> = self
            .bucket
            .members
            .iter()
            .filter(|&&node| Some(node) != primary)
            .collect();
        let step = STANDBYS_WIDTH / standbys.len().max(2) as f64;
        html! {
            (self.band(primary, "primary", OUTER_RADIUS, PRIMARY_WIDTH))
            @for (place, node) in standbys.into_iter().enumerate() {
                @let edge = OUTER_RADIUS - PRIMARY_WIDTH - BAND_GAP - step * place as f64;
                (self.band(Some(*node), "standby", edge, step - BAND_GAP))
            }
        }
    }

    /// One dash of a circle whose circumference is counted in virtual nodes.
    fn band(&self, node: Option<NodeId>, role: &str, outer_edge: f64, width: f64) -> Markup {
        let mut servers = self.status.metaservers.iter().enumerate();
        let server = servers.find(|(_, server)| Some(server.id) == node);
        let live = server.filter(|(_, server)| server.up);
        let vnodes = self.bucket.vnodes as f64;
        html! {
            circle class=(role) r=(outer_edge - width / 2.0) stroke-width=(width) pathLength=(VNODES)
                stroke=(live.map_or("url(#down)", |(index, _)| colour(index)))
                stroke-dasharray={ (vnodes - SECTOR_GAP.min(vnodes / 4.0)) " " (VNODES) }
                stroke-dashoffset={ "-" (self.start) } {
                title {
                    (self.bucket.id) ", " (self.bucket.vnodes) " virtual nodes; " (role) ": "
                    @match server {
                        Some((_, server)) => { (server.address) @if !server.up { " (down)" } },
                        None => "none",
                    }
                }
            }
        }
    }
}

pub(super) fn draw(status: &ClusterStatus) -> Markup {
    let mut buckets: Vec<_> = status
        .buckets
        .iter()
        .filter(|bucket| bucket.vnodes > 0)
        .collect();
    let place = |node| {
        status
            .metaservers
            .iter()
            .position(|server| Some(&server.id) == node)
    };
    buckets.sort_by_key(|bucket| (place(bucket.members.first()), bucket.id));
    let sectors = buckets.iter().scan(0, |end, &bucket| {
        let start = std::mem::replace(end, *end + bucket.vnodes);
        Some(Sector {
            status,
            bucket,
            start,
        })
    });
    html! {
        svg #ring viewBox="-150 -150 300 300" role="img" aria-label="The primary and standbys of each bucket" {
            pattern #down width="5" height="5" patternUnits="userSpaceOnUse" patternTransform="rotate(45)" {
                rect width="1.5" height="5" {}
            }
            g transform="rotate(-90)" fill="none" { @for sector in sectors { (sector.draw()) } }
            text.figure y="-4" { (count(VNODES as u64)) }
            text y="16" { "virtual nodes" }
            text y="32" { "in " (plural(buckets.len(), "bucket")) }
        }
    }
}
