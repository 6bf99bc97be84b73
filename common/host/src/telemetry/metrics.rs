//! One Prometheus registry for the process. Keep each metric in a `LazyLock` static.
//!
//! Every name gets the prefix `reckon_`, and a counter's the suffix `_total`, unless it has them.

use std::sync::LazyLock;

use parking_lot::Mutex;
use prometheus_client::{
    encoding::prometheus_text,
    metrics::histogram::exponential_buckets,
    registry::{Metric, Registry},
};

use super::{Counter, Gauge, Histogram};

/// The media type of [`render`]'s text.
pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

static REGISTRY: LazyLock<Mutex<Registry>> =
    LazyLock::new(|| Mutex::new(Registry::with_prefix("reckon")));

/// Registers any metric, such as a labelled [`Family`](super::Family), and hands it back.
pub fn register<M: Metric + Clone>(name: &str, help: &str, metric: M) -> M {
    let name = name.strip_prefix("reckon_").unwrap_or(name);
    let name = name.strip_suffix("_total").unwrap_or(name);
    let help = help.trim_end_matches('.');
    REGISTRY.lock().register(name, help, metric.clone());
    metric
}

pub fn counter(name: &str, help: &str) -> Counter {
    register(name, help, Counter::default())
}

pub fn gauge(name: &str, help: &str) -> Gauge {
    register(name, help, Gauge::default())
}

/// A histogram of seconds, from 50 microseconds to 26 seconds.
pub fn histogram(name: &str, help: &str) -> Histogram {
    let buckets = exponential_buckets(50e-6, 2.0, 20);
    register(name, help, Histogram::new(buckets))
}

/// All metrics in Prometheus's text format.
pub fn render() -> String {
    let mut page = String::new();
    if let Err(error) = prometheus_text::encode(&mut page, &REGISTRY.lock()) {
        tracing::warn!(%error, "cannot encode the metrics");
    }
    page
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefix_and_suffix_appear_once() {
        counter("reckon_apples_total", "Apples.").inc_by(3);
        counter("pears", "Pears").inc();
        let page = render();
        assert!(page.contains("\nreckon_apples_total 3\n"), "{page}");
        assert!(page.contains("\nreckon_pears_total 1\n"), "{page}");
    }
}
