//! The pages under `/usage/`: which subdirectories fill a directory, and how near their quotas are.

use std::{cmp::Reverse, future::ready, time::Duration};

use axum::{http::Uri, response::Response};
use futures::{StreamExt, TryStreamExt, stream};
use maud::{Markup, html};
use reckonfs_client::{Client, Summary};
use reckonfs_common::{path::FsPath, units::format_size};
use tokio::time::{Instant, timeout_at};

use super::{
    USAGE,
    layout::Tab,
    visit::Visit,
    widgets::{breadcrumbs, count, name},
};
use crate::{hadoop::exception::Exception, http::decode_path};

/// Of a directory's first entries, so many subdirectories are summed.
const ENTRIES_READ: usize = 20_000;
const TREES_SHOWN: usize = 200;
const TREES_AT_ONCE: usize = 16;
/// A tree without a quota has to be walked, and a page must not keep the cluster busy.
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) async fn usage(uri: Uri, visit: Visit) -> Response {
    let page = show(&uri, &visit).await;
    page.unwrap_or_else(|exception| visit.layout.failure(&exception))
}

async fn sum_up(
    client: Client,
    path: FsPath,
    deadline: Instant,
) -> (FsPath, Result<Summary, String>) {
    let summary = match timeout_at(deadline, client.summary(&path)).await {
        Ok(summary) => summary.map_err(|error| error.to_string()),
        Err(_) => Err("not counted in time; a directory with a quota is counted at once".into()),
    };
    (path, summary)
}

async fn show(uri: &Uri, visit: &Visit) -> Result<Response, Exception> {
    let Visit { client, layout, .. } = visit;
    let top = FsPath::parse(&decode_path(
        uri.path().strip_prefix(USAGE).unwrap_or_default(),
    )?)?;
    let entries = client
        .list(&top)
        .take(ENTRIES_READ)
        .try_filter(|it| ready(it.is_dir()));
    let paths = entries
        .take(TREES_SHOWN)
        .and_then(|it| ready(top.join(it.name())));
    let (paths, deadline) = (
        paths.try_collect::<Vec<_>>().await?,
        Instant::now() + PATIENCE,
    );
    let sums = stream::iter(paths).map(|path| sum_up(client.clone(), path, deadline));
    let mut trees: Vec<_> = sums.buffer_unordered(TREES_AT_ONCE).collect().await;
    let space = |summary: &Result<Summary, _>| summary.as_ref().ok().map(|it| it.space);
    trees.sort_by_key(|(path, summary)| (space(summary).map(Reverse), path.clone()));
    let total: u64 = trees.iter().filter_map(|(_, summary)| space(summary)).sum();
    let content = html! {
        div.spread.heading { (breadcrumbs(layout, "Usage", USAGE, &top)) a.button href=(layout.file_link(top.as_str(), &[])) { "Show its files" } }
        section #usage .card {
            @if trees.is_empty() { p.muted { "No subdirectories." } } @else {
                div.scroll { table {
                    thead { tr {
                        th { "Directory" } th.number { "With replicas" } th.share { "Share" } th.number { "Files" }
                        th { "Quota of space" } th { "Quota of names" }
                    } }
                    tbody { @for (path, summary) in &trees { tr {
                        td { a href=(layout.link(&format!("{USAGE}{path}"), &[])) { (name(path.name())) "/" } }
                        @match summary {
                            Ok(sum) => {
                                td.number { (format_size(sum.space)) }
                                td { progress max=(total.max(1)) value=(sum.space) aria-label="Share" {} }
                                td.number { (count(sum.files)) }
                                td { (quota(sum.space, sum.space_quota, format_size)) }
                                td { (quota(sum.files + sum.directories, sum.name_quota, count)) }
                            },
                            Err(why) => td.muted colspan="5" { (name(why)) },
                        }
                    } } }
                } }
            }
            @if trees.len() == TREES_SHOWN { p.muted { "These are the first " (TREES_SHOWN) ". " code { "reckon du" } " takes a wildcard for all." } }
        }
    };
    Ok(layout.page(top.as_str(), Tab::Usage, content))
}

fn quota(used: u64, limit: Option<u64>, show: fn(u64) -> String) -> Markup {
    let Some(limit) = limit else {
        return html! { span.muted { "–" } };
    };
    let percent = (100.0 * used as f64 / limit.max(1) as f64).round();
    html! { span.badge.good[percent < 90.0].bad[percent >= 90.0] { (percent) "% of " (show(limit)) } }
}
