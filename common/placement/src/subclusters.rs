//! Cuts the nodes into disjoint sub-clusters, each of which fills whole groups on its own.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use reckonfs_base::ids::NodeId;

use crate::map::Datanode;

/// A sub-cluster that is shed from another has at least this many nodes.
const LEAST: usize = 4;

/// The members of each sub-cluster, by its number.
pub(super) type Partition = BTreeMap<u32, Vec<NodeId>>;

/// Keeps nodes where they are as far as it can. A batch forms full sub-clusters, and its remainder
/// tops up the short ones and then swells one, which sheds a new one when it is large enough.
pub(super) fn partition(
    nodes: &BTreeMap<NodeId, &Datanode>,
    full: usize,
    width: usize,
) -> Partition {
    let mut parts = Partition::new();
    let mut loose = Vec::new();
    for (&id, node) in nodes {
        match node.subcluster {
            Some(number) => parts.entry(number).or_default().push(id),
            None => loose.push(id),
        }
    }
    let mut numbers = parts.last_key_value().map_or(0, |(last, _)| last + 1)..;
    let too_small = parts.extract_if(.., |_, part| part.len() < width);
    loose.extend(too_small.flat_map(|(_, part)| part));
    mix_racks(&mut loose, nodes);

    let batches = loose.chunks_exact(full);
    let mut rest = batches.remainder().to_vec();
    parts.extend(
        batches
            .zip(&mut numbers)
            .map(|(part, number)| (number, part.to_vec())),
    );
    for part in parts.values_mut() {
        let room = full.saturating_sub(part.len());
        part.extend(rest.drain(..room.min(rest.len())));
    }
    let shed = match parts.values_mut().max_by_key(|part| part.len()) {
        None => rest,
        Some(largest) => {
            largest.append(&mut rest);
            let sheds = largest.len() >= full + LEAST.clamp(width, full);
            largest.split_off(if sheds { full } else { largest.len() })
        }
    };
    if !shed.is_empty() {
        parts.insert(numbers.start, shed);
    }
    parts
}

/// Orders nodes so that neighbours come from different racks, in proportion to the racks' sizes.
fn mix_racks(ids: &mut Vec<NodeId>, nodes: &BTreeMap<NodeId, &Datanode>) {
    let mut racks: BTreeMap<_, Vec<NodeId>> = BTreeMap::new();
    for id in ids.drain(..) {
        racks.entry(&nodes[&id].rack).or_default().push(id);
    }
    let mut spread: Vec<(f64, NodeId)> = Vec::new();
    for rack in racks.values() {
        let position = |index: usize| (index as f64 + 0.5) / rack.len() as f64;
        spread.extend((rack.iter().enumerate()).map(|(index, &id)| (position(index), id)));
    }
    spread.sort_by(|a, b| a.0.total_cmp(&b.0));
    ids.extend(spread.into_iter().map(|(_, id)| id));
}

/// How many of `total` groups each sub-cluster should fill, given how many each has. Only with
/// `reshare` does any lose a group, so a failure alone moves no whole group.
pub(super) fn quotas(
    mut counts: Vec<usize>,
    total: usize,
    weights: &[f64],
    reshare: bool,
) -> Vec<usize> {
    // Positive floats sort as their bits do.
    let fill = |part: usize, count: usize| ((count as f64 / weights[part]).to_bits(), part);
    let parts = || counts.iter().enumerate();
    let mut givers: BinaryHeap<_> = parts().map(|(part, &count)| fill(part, count)).collect();
    let mut takers: BinaryHeap<_> = parts()
        .map(|(part, &count)| Reverse(fill(part, count + 1)))
        .collect();
    let mut homeless = total - counts.iter().sum::<usize>();
    while let Some(Reverse((after, taker))) = takers.pop() {
        if homeless > 0 {
            homeless -= 1;
        } else if let Some((_, giver)) = givers
            .pop()
            .filter(|&(before, _)| reshare && after < before)
        {
            counts[giver] -= 1;
            givers.push(fill(giver, counts[giver]));
        } else {
            break;
        }
        counts[taker] += 1;
        takers.push(Reverse(fill(taker, counts[taker] + 1)));
    }
    counts
}
