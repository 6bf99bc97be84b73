//! The pages under `/files/`: a directory's entries, a file's whereabouts, and its download.

use std::sync::Arc;

use axum::{extract::State, http::Uri, response::Response};
use futures::{StreamExt, TryStreamExt};
use maud::{Markup, html};
use reckonfs_client::{FileStatus, Location};
use reckonfs_common::{path::FsPath, units::format_size};

use super::{
    FILES,
    layout::{PageFrame, Tab},
    visit::Visit,
    widgets::{breadcrumbs, count, mode, name},
};
use crate::{download, hadoop::exception::Exception, http::decode_path, state::Gateway};

const ENTRIES_PER_PAGE: usize = 200;
const BLOCKS_SHOWN: usize = 200;

pub(crate) async fn files(State(gateway): State<Arc<Gateway>>, uri: Uri, visit: Visit) -> Response {
    let page = browse(&gateway, &uri, &visit).await;
    page.unwrap_or_else(|exception| visit.layout.failure(&exception))
}

async fn browse(gateway: &Gateway, uri: &Uri, visit: &Visit) -> Result<Response, Exception> {
    let Visit {
        client,
        query,
        layout,
    } = visit;
    let path = FsPath::parse(&decode_path(
        uri.path().strip_prefix(FILES).unwrap_or_default(),
    )?)?;
    if query.flag("download")? == Some(true) {
        let reader = client.open(&path).await?;
        let length = reader.status().length();
        return Ok(download::respond(gateway, reader, 0..length).await?);
    }
    let status = client.stat(&path).await?;
    let location = client.locate(&path).await?;
    let content = html! {
        div.spread.heading {
            (breadcrumbs(layout, "Files", FILES, &path))
            @if status.is_file() { a.button.primary href=(download_link(layout, &path)) { "Download" } }
        }
        @if status.is_dir() { (entries(visit, &path).await?) }
        div.columns { (attributes(&status)) (record(&location)) }
        @if status.is_file() { (blocks(&location)) }
    };
    Ok(layout.page(path.as_str(), Tab::Files, content))
}

fn download_link(layout: &PageFrame, path: &FsPath) -> String {
    layout.file_link(path.as_str(), &[("download", "true")])
}

fn modified(status: &FileStatus) -> String {
    let time = jiff::Timestamp::try_from(status.modified());
    time.map_or("–".into(), |time| {
        time.strftime("%Y-%m-%d %H:%M:%S").to_string()
    })
}

async fn entries(visit: &Visit, directory: &FsPath) -> Result<Markup, Exception> {
    let (layout, after) = (&visit.layout, visit.query.get("after").unwrap_or_default());
    let listing = visit
        .client
        .list_after(directory, after)
        .take(ENTRIES_PER_PAGE + 1);
    let mut entries: Vec<_> = listing.try_collect().await?;
    let more = entries.len() > ENTRIES_PER_PAGE;
    entries.truncate(ENTRIES_PER_PAGE);
    Ok(html! {
        section #entries .card {
            @if entries.is_empty() { p.muted { "No entries." } } @else {
                div.scroll { table {
                    thead { tr {
                        th { "Name" } th.number { "Size" } th { "Owner" } th { "Group" } th { "Mode" } th { "Modified (UTC)" } th {}
                    } }
                    tbody { @for entry in &entries {
                        @let path = directory.join(entry.name())?;
                        tr {
                            td.name { a href=(layout.file_link(path.as_str(), &[])) { (name(entry.name())) @if entry.is_dir() { "/" } } }
                            td.number { @if entry.is_file() { (format_size(entry.length())) } }
                            td { (name(entry.owner())) }
                            td { (name(entry.group())) }
                            td { code { (mode(entry.is_dir(), entry.mode())) } }
                            td { (modified(entry)) }
                            td.number { @if entry.is_file() { a href=(download_link(layout, &path)) { "Download" } } }
                        }
                    } }
                } }
            }
            @if let Some(last) = entries.last().filter(|_| more) {
                p { a.button rel="next" href=(layout.file_link(directory.as_str(), &[("after", last.name())])) { "Next entries" } }
            }
        }
    })
}

fn attributes(status: &FileStatus) -> Markup {
    html! {
        section.card {
            h2 { @if status.is_dir() { "Directory" } @else { "File" } }
            dl {
                @if status.is_file() {
                    dt { "Size" }
                    dd { (count(status.length())) " bytes" @if status.is_being_written() { " " span.badge.warn { "being written" } } }
                }
                dt { "Owner and group" } dd { (name(status.owner())) ", " (name(status.group())) }
                dt { "Mode" } dd { code { (mode(status.is_dir(), status.mode())) } }
                dt { "Modified (UTC)" } dd { (modified(status)) }
            }
        }
    }
}

fn record(location: &Location) -> Markup {
    html! {
        section #record .card {
            h2 { "Its record, computed from its path" }
            dl {
                dt { "Virtual node" } dd { (location.vnode) }
                dt { "Primary" } dd { (location.metaserver) }
                @for standby in &location.standbys { dt { "Standby" } dd { (standby) } }
            }
        }
    }
}

fn blocks(location: &Location) -> Markup {
    let blocks = &location.blocks;
    html! {
        section #blocks .card {
            h2 { "Its blocks, whose datanodes are computed from their ids" }
            @if blocks.is_empty() { p.muted { "An empty file has none." } }
            @else if blocks[0].is_inline { p.muted { "A tiny file has none. Its bytes are in its record." } } @else {
                div.scroll { table {
                    thead { tr { th { "Id" } th.number { "Offset" } th.number { "Length" } th { "Datanodes" } } }
                    tbody { @for block in blocks.iter().take(BLOCKS_SHOWN) { tr {
                        td { code { (format!("{:016x}", block.id)) } }
                        td.number { (count(block.offset)) }
                        td.number { (format_size(block.length)) }
                        td { (block.datanodes.join(", ")) }
                    } } }
                } }
            }
            @if blocks.len() > BLOCKS_SHOWN {
                p.muted { "These are the first " (BLOCKS_SHOWN) " of " (count(blocks.len() as u64)) ". " code { "reckon locate" } " lists them all." }
            }
        }
    }
}
