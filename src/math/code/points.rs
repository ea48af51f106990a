//! Evaluation points to offer to the prover. They are public, and the same on every run.

use std::collections::HashSet;

use chacha20::ChaCha8Rng;
use rand::{RngExt, SeedableRng, seq::SliceRandom};

use super::design::Draft;
use crate::math::field::{Field, Modulus, primes::root_of_unity};

/// In a 30-bit field a choice fails at most one time in fifteen, so all do less than once in 2^60.
pub(super) const CHOICES: usize = 16;
/// Choices among the roots of unity of a cyclic table, where failures are seldom down to chance.
const CYCLIC_CHOICES: usize = 4;
/// Enough draws to find the last free element of a field that has none to spare.
const DRAWS_PER_POINT: usize = 64;

pub(super) fn choices(draft: &Draft, p: Modulus) -> impl Iterator<Item = Vec<u32>> {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let (order, count) = match draft.table.cycle {
        Some(q) => (q, if q == draft.workers as u64 { 1 } else { CYCLIC_CHOICES }),
        None => (draft.hypernode as u64, CHOICES),
    };
    let root = root_of_unity(p, order);
    (0..count).map_while(move |choice| {
        let root = root?;
        let mut roots: Vec<_> = (0..order).map(|power| p.pow(root, power)).collect();
        if draft.table.cycle.is_none() {
            return hypernodes(draft, p, &roots, &mut rng);
        }
        // Consecutive powers come first: without stragglers they always decode.
        if choice > 0 {
            roots.shuffle(&mut rng);
        }
        roots.get(..draft.workers).map(<[u32]>::to_vec)
    })
}

/// Random multiples of `roots`, whose powers by each mask step are distinct.
fn hypernodes(draft: &Draft, p: Modulus, roots: &[u32], rng: &mut ChaCha8Rng) -> Option<Vec<u32>> {
    let steps = draft.table.mask_steps().map(|step| step.unwrap_or(1));
    let (mut points, mut taken) = (Vec::new(), HashSet::new());
    for _ in 0..DRAWS_PER_POINT * draft.workers {
        let base = rng.random_range(1..p.get());
        let members = roots.iter().map(|&root| p.mul(base, root));
        let powers = members.clone().flat_map(|x| [0, 1].map(|side| (side, p.pow(x, steps[side]))));
        if powers.clone().all(|power| !taken.contains(&power)) {
            taken.extend(powers);
            points.extend(members);
        }
        if points.len() >= draft.workers {
            points.truncate(draft.workers);
            return Some(points);
        }
    }
    None
}
