//! The front page: whether the data is safe, and then what each server is doing.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use maud::{Markup, html};
use reckonfs_common::{
    ids::BucketId,
    placement::Role,
    protocol::{cluster::ClusterStatus, datanode_control::DatanodeStatus, problem::Severity},
    ring::{VNODES, cluster_map::Duty},
    units::format_size,
};

use super::{
    chart,
    layout::Tab,
    ring,
    visit::Visit,
    widgets::{count, plural, sentence, state},
};
use crate::state::Gateway;

const REFRESH_SECONDS: u8 = 5;

pub(crate) async fn overview(State(gateway): State<Arc<Gateway>>, visit: Visit) -> Response {
    let Visit {
        client,
        query,
        mut layout,
    } = visit;
    let live = query.get("refresh") != Some("false");
    layout.refresh = live.then_some(REFRESH_SECONDS);
    let status = match client.map_cache().status().await {
        Ok(status) => status,
        Err(error) => {
            let content = html! {
                section #verdict .verdict.bad {
                    h1 { "No metaserver answers" }
                    p { (sentence(&error.to_string())) }
                    p { "Start the metaservers on their folders, or check the network between them and this gateway." }
                }
            };
            let page = layout.page("Unreachable", Tab::Cluster, content);
            return (StatusCode::SERVICE_UNAVAILABLE, page).into_response();
        }
    };
    let content = html! {
        (verdict(&status))
        (totals(&status))
        (chart::traffic(&gateway.traffic.up_to(&status)))
        (metaservers(&status))
        (datanodes(&status.datanodes.nodes))
        div.columns { (repair(&status)) (rebalance(&status)) (lazy_updates(&status)) }
        footer {
            "Cluster " code { (status.map.cluster) } " · feature level " (status.map.level) " · gateway " (env!("CARGO_PKG_VERSION")) " · "
            @if live {
                "refreshes every " (REFRESH_SECONDS) " s, " a href=(layout.link("/", &[("refresh", "false")])) { "pause" }
            } @else {
                "paused, " a href=(layout.link("/", &[])) { "resume" }
            }
        }
    };
    layout.page("Cluster", Tab::Cluster, content)
}

fn sum(status: &ClusterStatus, figure: impl Fn(&DatanodeStatus) -> u64) -> u64 {
    status
        .datanodes
        .nodes
        .iter()
        .filter(|node| node.up)
        .map(figure)
        .sum()
}

fn record_copies(status: &ClusterStatus) -> usize {
    let buckets = status
        .buckets
        .iter()
        .filter(|bucket| bucket.id != BucketId::CONTROL);
    buckets
        .map(|bucket| bucket.live_members.len())
        .min()
        .unwrap_or(0)
}

fn verdict(status: &ClusterStatus) -> Markup {
    let worst = status.problems.iter().map(|problem| problem.severity).max();
    let members = status.datanodes.nodes.iter().filter(|it| it.is_member());
    let block_copies = members.count().min(status.map.settings.replicas.into());
    let has_one_copy = status.healthy && record_copies(status).min(block_copies) < 2;
    let (tone, headline) = match worst {
        _ if sum(status, |node| node.backlog.lost) > 0 => {
            ("bad", "Some blocks have no good copy within reach")
        }
        Some(Severity::Outage) => ("bad", "Some files cannot be read or written"),
        Some(Severity::Degraded) => (
            "warn",
            "Your data is available, but the cluster needs attention",
        ),
        _ if has_one_copy => ("warn", "Your data is available, in a single copy"),
        Some(Severity::Notice) | None => ("good", "Your data is safe"),
    };
    html! {
        section #verdict class={ "verdict " (tone) } {
            h1 { (headline) }
            @if status.problems.is_empty() { p { "Every server is up, and files can be read and written." } }
            @if has_one_copy {
                p { "This cluster keeps a single copy of its records or blocks, so it would not survive the loss of a disk." }
            }
            @for problem in &status.problems {
                p { strong { (sentence(&problem.what)) } " " (sentence(&problem.remedy)) }
            }
        }
    }
}

fn totals(status: &ClusterStatus) -> Markup {
    let tile = |label: &str, figure: String, detail: String| {
        html! { div.card { h2 { (label) } p.figure { (figure) } p.muted { (detail) } } }
    };
    let (servers, nodes) = (&status.metaservers, &status.datanodes.nodes);
    let records = servers.iter().map(|server| server.records).sum();
    let rate: f64 = servers
        .iter()
        .map(|server| server.requests_per_second)
        .sum();
    let requests = servers.iter().map(|server| server.requests).sum();
    let members = nodes.iter().filter(|node| node.is_member());
    let up = servers.iter().filter(|server| server.up).count()
        + members.clone().filter(|node| node.up).count();
    let members = members.count();
    html! {
        div.tiles {
            (tile("Servers up", format!("{up} of {}", servers.len() + members), format!("{}, {}", plural(servers.len(), "metaserver"), plural(members, "datanode"))))
            (tile("Files and directories", count(records), format!("each on {}", plural(record_copies(status), "metaserver"))))
            (tile("Stored, with replicas", format_size(sum(status, |node| node.used_bytes)), format!("{} free", format_size(status.datanodes.free_bytes()))))
            (tile("Requests a second", count(rate.round() as u64), format!("{} so far", count(requests))))
        }
    }
}

fn metaservers(status: &ClusterStatus) -> Markup {
    html! {
        section #metaservers .card {
            h2 { "Metaservers" }
            div.split {
                (ring::draw(status))
                div {
                    div.scroll { table {
                        thead { tr {
                            th { "Address" } th { "State" } th { "Rack" } th.number { "Primary of" } th.number { "Standby of" }
                            th.number { "Records" } th.number { "Requests/s" }
                        } }
                        tbody { @for (index, server) in status.metaservers.iter().enumerate() {
                            @let stands_by = status.buckets.iter().filter(|bucket| bucket.members.contains(&server.id) && bucket.primary != Some(server.id));
                            tr {
                                td { (ring::swatch(index)) (server.address) }
                                td { (state(server.up, (server.duty != Duty::Serving).then(|| server.duty.to_string()))) }
                                td { (server.rack.as_deref().unwrap_or("–")) }
                                td.number { (count(server.vnodes)) }
                                td.number { (count(stands_by.map(|bucket| bucket.vnodes).sum())) }
                                td.number { (count(server.records)) }
                                td.number { (count(server.requests_per_second.round() as u64)) }
                            }
                        } }
                    } }
                    p.muted {
                        "A path's hash names its virtual node, and the table counts those. The ring groups them by bucket: "
                        "the wide band is the primary, the bands inside are its standbys, and a hatched band is down."
                    }
                }
            }
        }
    }
}

fn datanodes(nodes: &[DatanodeStatus]) -> Markup {
    let mut racks: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for node in nodes {
        let place = (node.rack.as_deref(), node.network.as_deref());
        racks.entry(place).or_default().push(node);
    }
    html! {
        section #datanodes .card {
            h2 { "Datanodes" }
            @if racks.is_empty() { p.muted { "None has reported. Start one with " code { "reckon datanode" } "." } }
            div.racks { @for (place, nodes) in racks {
                div.rack {
                    h3 { @match place {
                        (Some(rack), _) => { "Rack " (rack) },
                        (None, Some(path)) => { "No rack label, network branch " (path) },
                        (None, None) => "No rack label",
                    } }
                    div.nodes { @for node in nodes { (datanode(node)) } }
                }
            } }
        }
    }
}

fn datanode(node: &DatanodeStatus) -> Markup {
    // Other data on the same disk takes room too, so the fill is what is not free.
    let filled = node.capacity_bytes.saturating_sub(node.free_bytes);
    let percent = (100.0 * filled as f64 / node.capacity_bytes.max(1) as f64).round();
    let duty = (node.role != Role::Active).then(|| node.role.to_string());
    html! {
        div.node.down[!node.up] {
            p.spread { span { (node.address) } span { (state(node.up, duty)) } }
            progress.full[percent >= 90.0] max="100" value=(percent) aria-label="Fill" {}
            p.spread.muted {
                span { (count(node.blocks)) " blocks, " (format_size(node.used_bytes)) }
                span { "disk " (percent) "% full" }
            }
        }
    }
}

fn figures(rows: &[(&str, u64)]) -> Markup {
    html! { dl { @for (label, figure) in rows { dt { (label) } dd { (count(*figure)) } } } }
}

fn progress(done: u64, left: u64, unit: &str) -> Markup {
    html! {
        progress max=((done + left).max(1)) value=(if left == 0 { done.max(1) } else { done }) aria-label=(unit) {}
        p.muted { (count(done)) " of " (count(done + left)) " " (unit) }
    }
}

fn repair(status: &ClusterStatus) -> Markup {
    let wanted = sum(status, |node| node.backlog.wanted);
    let absent = status
        .datanodes
        .nodes
        .iter()
        .filter(|node| node.is_member() && !node.up);
    let absent: u64 = absent.map(|node| node.blocks).sum();
    html! {
        section #repair .card {
            h2 { "Repair" }
            (progress(sum(status, |node| node.blocks), wanted + absent, "replicas in place"))
            (figures(&[
                ("To be copied", wanted),
                ("On datanodes that are down", absent),
                ("Corrupt", sum(status, |node| node.backlog.corrupt)),
                ("With no source", sum(status, |node| node.backlog.lost)),
            ]))
        }
    }
}

fn rebalance(status: &ClusterStatus) -> Markup {
    let moving = status.map.ring.moves.len() as u64;
    html! {
        section #rebalance .card {
            h2 { "Rebalancing" }
            (progress((VNODES as u64).saturating_sub(moving), moving, "virtual nodes at rest"))
            (figures(&[
                ("Virtual nodes moved so far", status.vnodes_moved),
                ("Block groups catching up", status.datanodes.unsettled_groups),
                ("Old replicas to be erased", sum(status, |node| node.backlog.surplus)),
            ]))
        }
    }
}

fn lazy_updates(status: &ClusterStatus) -> Markup {
    let tables = status.lazy_updates;
    html! {
        section #lazy-updates .card {
            h2 { "Lazy updates" }
            p.muted { "Changes that have taken effect, though their records have not moved." }
            dl {
                dt { code { "mv" } " renamed directories" } dd { (count(tables.mv)) }
                dt { code { "rm" } " trees being reaped" } dd { (count(tables.rm)) }
                dt { code { "handoff" } " virtual nodes" } dd { (count(tables.handoff)) }
            }
        }
    }
}
