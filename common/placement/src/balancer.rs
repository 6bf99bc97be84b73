//! Fills and levels the groups of one set of nodes, moving as few slots as it can.

use std::{cmp::Reverse, collections::BinaryHeap};

use crate::shares::{Targets, Weighted};

/// Slots leave an old node for another old one only above this fill.
const TOLERANCE: f64 = 1.02;

/// A seeded source of choices (splitmix64), so that a plan follows from its input alone.
pub(super) struct Dice(pub u64);

impl Dice {
    pub fn roll(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let z = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let z = (z ^ z >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        z ^ z >> 31
    }

    fn below(&mut self, bound: usize) -> usize {
        (self.roll() % bound.max(1) as u64) as usize
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last + 1));
        }
    }
}

/// A member's place in a queue: its fill, then chance.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// Positive floats sort as their bits do.
    fill_bits: u64,
    lot: u64,
    member: usize,
}

type EmptiestFirst = BinaryHeap<Reverse<Candidate>>;

pub(super) struct Balancer<'a> {
    members: &'a [Weighted],
    targets: Targets,
    width: usize,
    /// By group, its members in no order: the caller gives them slots.
    groups: Vec<Vec<usize>>,
    before: Vec<Vec<usize>>,
    /// By member, its groups.
    held: Vec<Vec<usize>>,
    dice: &'a mut Dice,
}

impl<'a> Balancer<'a> {
    pub fn new(
        members: &'a [Weighted],
        groups: Vec<Vec<usize>>,
        width: usize,
        replicas: usize,
        dice: &'a mut Dice,
    ) -> Self {
        let mut held = vec![Vec::new(); members.len()];
        for (group, seated) in groups.iter().enumerate() {
            seated.iter().for_each(|&member| held[member].push(group));
        }
        Self {
            members,
            targets: Targets::new(members, groups.len(), width, replicas),
            width,
            before: groups.clone(),
            groups,
            held,
            dice,
        }
    }

    pub fn run(mut self) -> Vec<Vec<usize>> {
        self.evict_excess();
        self.fill_holes();
        self.level(|member| member.growing, 1.0, false);
        self.level(|_| true, 1.0, true);
        self.level(|_| true, TOLERANCE, false);
        self.groups
    }

    fn fill(&self, member: usize, extra: usize) -> f64 {
        (self.held[member].len() + extra) as f64 / self.targets.slots[member]
    }

    fn ticket(&mut self, member: usize, extra: usize) -> Candidate {
        Candidate {
            fill_bits: self.fill(member, extra).to_bits(),
            lot: self.dice.roll(),
            member,
        }
    }

    fn takers(&mut self, wanted: impl Fn(&Weighted) -> bool) -> EmptiestFirst {
        let members = self.members;
        (0..members.len())
            .filter(|&member| wanted(&members[member]))
            .map(|member| Reverse(self.ticket(member, 1)))
            .collect()
    }

    fn rack_mates(&self, group: usize, member: usize, leaving: Option<usize>) -> usize {
        let rack = self.members[member].rack;
        (self.groups[group].iter())
            .filter(|&&other| Some(other) != leaving && self.members[other].rack == rack)
            .count()
    }

    fn may_join(&self, group: usize, member: usize, leaving: Option<usize>) -> bool {
        !self.groups[group].contains(&member)
            && self.rack_mates(group, member, leaving) < self.targets.rack_cap
    }

    fn seat(&mut self, group: usize, member: usize) {
        self.groups[group].push(member);
        self.held[member].push(group);
    }

    fn unseat(&mut self, group: usize, member: usize) {
        self.groups[group].retain(|&other| other != member);
        if let Some(at) = self.held[member].iter().rposition(|&held| held == group) {
            self.held[member].swap_remove(at);
        }
    }

    /// Unseats the fullest members of groups that are too wide or break the rack rule.
    fn evict_excess(&mut self) {
        for group in 0..self.groups.len() {
            while let Some(fullest) = (self.groups[group].iter().copied())
                .filter(|&member| {
                    self.groups[group].len() > self.width
                        || self.rack_mates(group, member, None) > self.targets.rack_cap
                })
                .max_by(|&a, &b| self.fill(a, 0).total_cmp(&self.fill(b, 0)))
            {
                self.unseat(group, fullest);
            }
        }
    }

    /// Gives each empty slot to the legal node that would be least full with it.
    fn fill_holes(&mut self) {
        let mut holes: Vec<usize> = (self.groups.iter().enumerate())
            .flat_map(|(group, seated)| (seated.len()..self.width).map(move |_| group))
            .collect();
        self.dice.shuffle(&mut holes);
        let mut queues = [true, false].map(|up| self.takers(|member| member.up == up));
        for group in holes {
            for queue in &mut queues {
                if self.seat_emptiest(group, queue) {
                    break;
                }
            }
        }
    }

    fn seat_emptiest(&mut self, group: usize, queue: &mut EmptiestFirst) -> bool {
        let mut passed_over = Vec::new();
        let mut seated = false;
        while !seated && let Some(Reverse(mut ticket)) = queue.pop() {
            seated = self.may_join(group, ticket.member, None);
            if seated {
                self.seat(group, ticket.member);
                ticket = self.ticket(ticket.member, 1);
            }
            passed_over.push(Reverse(ticket));
        }
        queue.extend(passed_over);
        seated
    }

    /// Hands slots from the fullest nodes above `limit` to the emptiest that are `wanted`.
    /// With `redirect_only`, it moves only the slots that this plan moves anyway.
    fn level(&mut self, wanted: impl Fn(&Weighted) -> bool, limit: f64, redirect_only: bool) {
        let mut progress = true;
        while std::mem::take(&mut progress) {
            let mut takers = self.takers(|member| member.up && wanted(member));
            let mut donors: BinaryHeap<Candidate> = (0..self.members.len())
                .map(|member| self.ticket(member, 0))
                .collect();
            while let Some(Candidate { member: donor, .. }) = donors.pop()
                && self.fill(donor, 0) > limit
            {
                if self.hand_over_one(donor, &mut takers, redirect_only) {
                    progress = true;
                    donors.push(self.ticket(donor, 0));
                }
            }
        }
    }

    fn hand_over_one(
        &mut self,
        donor: usize,
        takers: &mut EmptiestFirst,
        redirect_only: bool,
    ) -> bool {
        let cut = self.dice.below(self.held[donor].len());
        let movable =
            |this: &Self, group: usize| !redirect_only || !this.before[group].contains(&donor);
        if !self.held[donor].iter().any(|&group| movable(self, group)) {
            return false;
        }
        let mut tried = Vec::new();
        let mut handed = false;
        // The taker must end up less full than the donor was, so every step is progress.
        while !handed
            && let Some(&Reverse(Candidate { member: taker, .. })) = takers.peek()
            && self.fill(taker, 1) < self.fill(donor, 0)
        {
            takers.pop();
            tried.push(taker);
            let (head, tail) = self.held[donor].split_at(cut);
            let legal = (tail.iter().chain(head).copied())
                .find(|&group| movable(self, group) && self.may_join(group, taker, Some(donor)));
            if let Some(group) = legal {
                self.unseat(group, donor);
                self.seat(group, taker);
                handed = true;
            }
        }
        for taker in tried {
            takers.push(Reverse(self.ticket(taker, 1)));
        }
        handed
    }
}
