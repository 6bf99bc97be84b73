//! How many slots each node should have.

/// A node as the balancer sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Weighted {
    pub weight: f64,
    /// Racks are numbered densely from zero.
    pub rack: usize,
    /// A node that is down keeps its slots, but takes one only if nobody else can.
    pub up: bool,
    /// New or enlarged since the last plan.
    pub growing: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Targets {
    /// Slots, by member.
    pub slots: Vec<f64>,
    /// The most members of one group that may share a rack.
    pub rack_cap: usize,
}

impl Targets {
    /// Shares the slots by weight. A node fits a group once and a rack `rack_cap` times, and the
    /// others share what that leaves over.
    pub fn new(members: &[Weighted], groups: usize, width: usize, replicas: usize) -> Self {
        let mut racks: Vec<Vec<usize>> = Vec::new();
        for (index, member) in members.iter().enumerate() {
            racks.resize(racks.len().max(member.rack + 1), Vec::new());
            racks[member.rack].push(index);
        }
        let room = |cap: usize| racks.iter().map(|rack| rack.len().min(cap)).sum::<usize>();
        // With too few racks the rule is loosened just enough to fill a group.
        let strictest = if replicas > 1 { replicas - 1 } else { width };
        let rack_cap = (strictest..width)
            .find(|&cap| room(cap) >= width.min(members.len()))
            .unwrap_or(width);

        let mut bounded: Vec<_> = members.iter().map(|member| (member.weight, 0.0)).collect();
        for rack in &racks {
            let within: Vec<_> = (rack.iter())
                .map(|&index| (members[index].weight, groups as f64))
                .collect();
            for (&index, cap) in rack.iter().zip(divide((rack_cap * groups) as f64, &within)) {
                bounded[index].1 = cap;
            }
        }
        Self {
            slots: divide((width * groups) as f64, &bounded),
            rack_cap,
        }
    }
}

/// Divides `total` among `(weight, cap)` claims by weight, with no share above its cap.
fn divide(mut total: f64, claims: &[(f64, f64)]) -> Vec<f64> {
    let headroom = |index: usize| claims[index].1 / claims[index].0;
    let mut order: Vec<usize> = (0..claims.len()).collect();
    order.sort_by(|&a, &b| headroom(a).total_cmp(&headroom(b)));
    let mut weight_left: f64 = claims.iter().map(|claim| claim.0).sum();
    let mut shares = vec![0.0; claims.len()];
    for index in order {
        let (weight, cap) = claims[index];
        shares[index] = cap.min(total * weight / weight_left.max(weight));
        total -= shares[index];
        weight_left -= weight;
    }
    shares
}
