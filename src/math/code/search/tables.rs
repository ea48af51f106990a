//! Enumerates the tables modulo one q, with sets of exponents as the bits of a word.

use crate::math::{
    code::{Partition, family::searched::Entry, support::members},
    field::primes::gcd,
};

/// The largest q whose residues fit in a word.
pub(super) const LARGEST_CYCLE: u32 = u64::BITS;
/// Placing the masks costs about this many steps of placing a block.
const MASK_STEPS: usize = 100;

/// Takes the tables that a walk finds.
pub(super) trait Judge {
    /// The most exponents that h may have for a table to be of interest.
    fn limit(&self) -> u32;
    fn consider(&mut self, entry: Entry);
}

/// A depth-first walk over the exponents of the blocks, and then of the masks.
///
/// Shifting a side or a list, or multiplying everything by a unit, gives an equivalent table. So
/// each list starts at 0, and the first exponent that is free divides q.
pub(super) struct Walk<'a, J> {
    q: u32,
    t: usize,
    /// The `inner`, `rows` and `cols` of an [`Entry`] so far, and the lengths that they must reach.
    lists: [Vec<u32>; 3],
    lengths: [usize; 3],
    /// The steps left, or `None` for a walk over every table whose lists are progressions.
    effort: Option<usize>,
    judge: &'a mut J,
}

/// The exponents of the blocks of each side, and of their products.
struct Blocks {
    a: u64,
    b: u64,
    wanted: u64,
    products: u64,
}

/// One side's masks, and the exponents that the blocks and their products with these masks take.
struct Masks {
    start: u32,
    step: u32,
    set: u64,
    taken: u64,
}

impl<'a, J: Judge> Walk<'a, J> {
    /// False if the effort ran out before the end.
    pub(super) fn run(
        q: u32,
        partition: Partition,
        t: usize,
        effort: Option<usize>,
        judge: &'a mut J,
    ) -> bool {
        let lengths = [partition.m, partition.k, partition.l];
        let mut walk = Self { q, t, lists: [vec![0], vec![0], vec![0]], lengths, effort, judge };
        walk.place_block();
        walk.effort != Some(0)
    }

    fn spend(&mut self, steps: usize) -> bool {
        self.effort = self.effort.map(|left| left.saturating_sub(steps));
        self.effort != Some(0)
    }

    fn place_block(&mut self) {
        let Some(blocks) = self.blocks().filter(|blocks| blocks.products.count_ones() <= self.judge.limit())
        else {
            return;
        };
        let Some(list) = (0..3).find(|&list| self.lists[list].len() < self.lengths[list]) else {
            return self.place_masks(&blocks);
        };
        for exponent in members(self.choices(list)) {
            if !self.spend(1) {
                return;
            }
            self.lists[list].push(exponent);
            self.place_block();
            self.lists[list].pop();
        }
    }

    /// The exponents that may come next in a list.
    fn choices(&self, list: usize) -> u64 {
        let q = self.q;
        let placed = self.lists.iter().map(|list| list.len() - 1).sum::<usize>();
        match (&self.lists[list][..], self.effort) {
            _ if placed == 0 => set((1..q).filter(|&divisor| q.is_multiple_of(divisor))),
            ([_], None) => set(1..=q / 2),
            (&[_, step, ..], None) => 1 << (step * self.lists[list].len() as u32 % q),
            // The lists ascend, apart from the one exponent that divides q.
            (&[.., last], _) if placed > 1 => set(last + 1..q),
            _ => set(1..q),
        }
    }

    /// `None` unless each wanted exponent so far receives only its own products.
    fn blocks(&self) -> Option<Blocks> {
        let [inner, rows, cols] = self.lists.each_ref().map(|list| set(list.iter().copied()));
        let negated = set(members(inner).map(|exponent| (self.q - exponent) % self.q));
        let wanted = self.sums(rows, cols);
        let unwanted = self.sums(wanted, self.sums(inner, negated) & !1);
        let [m, k, l] = self.lists.each_ref().map(|list| list.len() as u32);
        (inner.count_ones() == m && wanted.count_ones() == k * l && wanted & unwanted == 0).then(|| Blocks {
            a: self.sums(rows, inner),
            b: self.sums(cols, negated),
            wanted,
            products: wanted | unwanted,
        })
    }

    fn place_masks(&mut self, blocks: &Blocks) {
        let (of_a, of_b) = (self.masks(blocks, blocks.b), self.masks(blocks, blocks.a));
        self.spend(MASK_STEPS + of_a.len() * of_b.len() / MASK_STEPS);
        let mut limit = self.judge.limit();
        for r in &of_a {
            for s in &of_b {
                if (r.taken | s.taken).count_ones() > limit {
                    continue;
                }
                let noise = self.sums(r.set, s.set);
                if noise & blocks.wanted == 0 && (r.taken | s.taken | noise).count_ones() <= limit {
                    let ([inner, rows, cols], q) = (self.lists.clone(), self.q);
                    let [r, s] = [r, s].map(|masks| self.progression(masks.start, masks.step).collect());
                    self.judge.consider(Entry { q, rows, inner, cols, r, s });
                    limit = self.judge.limit();
                }
            }
        }
    }

    /// The progressions whose products with the `other` side's blocks miss the wanted exponents.
    fn masks(&self, blocks: &Blocks, other: u64) -> Vec<Masks> {
        let limit = self.judge.limit();
        let fits = |taken: u64| (taken | blocks.products).count_ones() <= limit;
        let allowed = set((0..self.q).filter(|&at| {
            let products = self.shifted(other, at);
            products & blocks.wanted == 0 && fits(products)
        }));
        let longest_step = if self.t > 1 { self.q / 2 } else { 1 };
        let mut found = Vec::new();
        for step in 1..=longest_step {
            let behind = self.progression(0, self.q - step);
            let starts = behind.fold(allowed, |starts, back| starts & self.shifted(allowed, back));
            if starts != 0 && gcd(step.into(), self.q.into()) == 1 {
                let from_zero = set(self.progression(0, step));
                let products = self.sums(other, from_zero);
                let masks = members(starts).map(|start| {
                    let taken = blocks.products | self.shifted(products, start);
                    Masks { start, step, set: self.shifted(from_zero, start), taken }
                });
                found.extend(masks.filter(|masks| fits(masks.taken)));
            }
        }
        found
    }

    fn progression(&self, start: u32, step: u32) -> impl Iterator<Item = u32> {
        (0..self.t as u32).map(move |t| (start + t * step) % self.q)
    }

    fn sums(&self, set: u64, shifts: u64) -> u64 {
        members(shifts).fold(0, |sums, shift| sums | self.shifted(set, shift))
    }

    fn shifted(&self, set: u64, shift: u32) -> u64 {
        (set << shift | set.unbounded_shr(self.q - shift)) & u64::MAX >> (u64::BITS - self.q)
    }
}

fn set(members: impl Iterator<Item = u32>) -> u64 {
    members.fold(0, |set, member| set | 1 << member)
}
