//! The datanodes' loads, as the control group's primary publishes them and others pass them on.
//!
//! A load changes with every heartbeat, and mostly by little. So only the few that are most out of
//! date are published each time, and a caller is sent only those that it lacks.

use std::{collections::BTreeMap, sync::Arc};

use reckonfs_base::ids::NodeId;
use reckonfs_placement::load::{Load, Loads};

use crate::view::{LoadMark, LoadNews};

/// Besides the nodes that came or went.
const RENEWED_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct LoadBoard {
    pub loads: Arc<Loads>,
    pub mark: LoadMark,
    /// The series was begun here.
    is_own: bool,
    /// For each node whose load changed or went after `reaches_to`, the number at which it last did.
    changed: BTreeMap<NodeId, u64>,
    reaches_to: u64,
}

impl LoadBoard {
    pub fn publish(&mut self, now: Loads) {
        if !self.is_own {
            let series = rand::random_range(1..u64::MAX);
            self.replace(Arc::new(now), LoadMark { series, number: 0 });
            self.is_own = true;
            return;
        }
        let (known, mut news): (Vec<_>, Vec<_>) = (now.iter())
            .filter(|&(node, load)| self.loads.get(node) != Some(load))
            .partition(|&(node, _)| self.loads.get(node).is_some());
        let error = |(node, load)| Some((self.loads.get(node)?.error(load), (node, load)));
        let mut errors: Vec<_> = known.into_iter().filter_map(error).collect();
        errors.sort_by(|one, other| other.0.total_cmp(&one.0));
        news.extend(errors.into_iter().take(RENEWED_AT_ONCE).map(|(_, it)| it));
        let listed = self.loads.iter().map(|(node, _)| node);
        let gone: Vec<_> = listed.filter(|&node| now.get(node).is_none()).collect();
        self.merge(news, &gone, self.mark.number + 1);
    }

    /// For a caller that has `known`, or that takes only whole loads.
    pub fn news_since(&self, known: Option<LoadMark>) -> (Arc<Loads>, LoadNews) {
        let Some(known) = known else {
            return (self.loads.clone(), LoadNews::default());
        };
        let mut news = LoadNews {
            mark: self.mark,
            ..LoadNews::default()
        };
        if known.series == 0 || known.series != self.mark.series || known.number < self.reaches_to {
            return (self.loads.clone(), news);
        }
        let changed = (self.changed.iter()).filter(|&(_, &number)| number > known.number);
        let loads = changed.filter_map(|(&node, _)| {
            let load = self.loads.get(node);
            news.gone.extend(load.is_none().then_some(node));
            Some((node, *load?))
        });
        let loads = Arc::new(loads.collect());
        news.since = Some(known.number);
        (loads, news)
    }

    pub fn install(&mut self, loads: Arc<Loads>, news: LoadNews) {
        let is_same_series = news.mark.series != 0 && news.mark.series == self.mark.series;
        match news.since {
            _ if is_same_series && news.mark.number <= self.mark.number => {}
            None => self.replace(loads, news.mark),
            Some(since) if is_same_series && since <= self.mark.number => {
                self.merge(loads.iter().collect(), &news.gone, news.mark.number);
            }
            Some(_) => {}
        }
    }

    fn replace(&mut self, loads: Arc<Loads>, mark: LoadMark) {
        *self = Self {
            loads,
            mark,
            reaches_to: mark.number,
            ..Self::default()
        };
    }

    fn merge(&mut self, news: Vec<(NodeId, &Load)>, gone: &[NodeId], number: u64) {
        self.mark.number = number;
        if news.is_empty() && gone.is_empty() {
            return;
        }
        let mut all: BTreeMap<_, _> = self.loads.iter().collect();
        for node in gone {
            all.remove(node);
        }
        let nodes = news.iter().map(|(node, _)| node).chain(gone);
        self.changed.extend(nodes.map(|&node| (node, number)));
        all.extend(news);
        if self.changed.len() > 2 * all.len() {
            self.changed.clear();
            self.reaches_to = number;
        }
        self.loads = Arc::new(all.into_iter().map(|(node, load)| (node, *load)).collect());
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    /// The loads that were sent.
    fn pass_on(from: &LoadBoard, to: &mut LoadBoard) -> usize {
        let (loads, news) = from.news_since(Some(to.mark));
        let sent = loads.iter().count();
        to.install(loads, news);
        assert_eq!(to.loads, from.loads);
        sent
    }

    #[test]
    fn a_caller_is_sent_as_few_loads_of_ten_times_the_nodes_and_hears_of_a_slow_one_at_once() {
        for nodes in [100, 1000] {
            let [mut primary, mut relay, mut caller] =
                std::array::from_fn(|_| LoadBoard::default());
            let mut rng = StdRng::seed_from_u64(nodes);
            for round in 0..30 {
                // Every figure is noisy. In each round one node has left, and another turned slow.
                let slow = NodeId(nodes - 1 - round);
                let load = |node| {
                    let usual = if node == slow { 20_000 } else { 1000 };
                    let read_micros_per_mib = usual + rng.random_range(0..500);
                    (
                        node,
                        Load {
                            read_micros_per_mib,
                            ..Load::default()
                        },
                    )
                };
                primary.publish((round..nodes).map(NodeId).map(load).collect());
                pass_on(&primary, &mut relay);
                assert!(relay.loads.get(slow).unwrap().read_micros_per_mib >= 20_000);
                if round % 3 == 0 {
                    let sent = pass_on(&relay, &mut caller);
                    assert!(round == 0 || sent <= 3 * RENEWED_AT_ONCE, "{nodes}: {sent}");
                }
            }
            assert_eq!(primary.loads.iter().count() as u64, nodes - 29);
        }
    }
}
