//! The last hour's traffic, as two lines over time.

use std::collections::VecDeque;

use maud::{Markup, html};
use reckonfs_common::units::format_size;

use super::widgets::count;
use crate::traffic::{SPAN, Sample};

const WIDTH: f64 = 600.0;
const HEIGHT: f64 = 100.0;

pub(super) fn traffic(samples: &VecDeque<Sample>) -> Markup {
    html! {
        div #traffic .columns {
            (chart("Requests a second", samples, |it| it.requests_per_second.round() as u64, count))
            (chart("Stored, with replicas", samples, |it| it.stored_bytes, format_size))
        }
    }
}

fn chart(
    title: &str,
    samples: &VecDeque<Sample>,
    figure: fn(&Sample) -> u64,
    show: fn(u64) -> String,
) -> Markup {
    let peak = samples.iter().map(figure).max().unwrap_or(0);
    let point = |sample: &Sample| {
        let x = WIDTH * (1.0 - sample.at.elapsed().div_duration_f64(SPAN));
        let y = HEIGHT * (1.0 - figure(sample) as f64 / peak.max(1) as f64);
        format!("{x:.1},{y:.1}")
    };
    // A line needs two points.
    let points = Vec::from_iter(samples.iter().chain(samples.back()).map(point));
    html! {
        section.card {
            div.spread { h2 { (title) } span.muted { "peak " (show(peak)) } }
            svg.chart viewBox=(format!("0 0 {WIDTH} {HEIGHT}")) preserveAspectRatio="none" role="img" aria-label=(title) {
                polyline points=(points.join(" ")) {}
            }
            p.spread.muted { span { "an hour ago" } span { "now" } }
        }
    }
}
