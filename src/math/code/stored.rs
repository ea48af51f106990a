//! A code as words, so that any later release can make the same shares, whatever its planner would choose.
//!
//! Version 1 is `1, p, K, M, L, T, public, q, hypernode, losses, N`, then the exponents of f and of g, each
//! with its blocks before its masks, then the N points. `public` is 0 for neither operand, 1 for A and 2
//! for B, and q is 0 for a table that is not cyclic.

use std::sync::Arc;

use super::{
    Code, Partition, Side,
    cache::Cache,
    design::code_weight,
    plan::MOST_WORKERS,
    privacy::Privacy,
    table::{EXPONENT_LIMIT, Table},
};
use crate::math::field::primes::prime;

const VERSION: u32 = 1;
const HEADER_WORDS: usize = 11;
const PUBLIC: [Option<Side>; 3] = [None, Some(Side::Left), Some(Side::Right)];
/// The prover keeps a row for each term of h. Only MP has more terms than workers, and never this many more.
const MOST_TERMS_PER_WORKER: usize = 4;

static CODES: Cache<Vec<u32>, Option<Arc<Code>>> = Cache::new(16 << 20);

impl Code {
    /// A record from which [`Self::from_words`] makes this code again.
    pub(crate) fn to_words(&self) -> Vec<u32> {
        let table = self.table();
        let Partition { k, m, l } = table.partition;
        let Privacy { t, public } = self.privacy();
        let public = public.map_or(0, |side| side as usize + 1);
        let cycle = table.cycle.unwrap_or(0) as usize;
        let sizes = [k, m, l, t, public, cycle, self.hypernode(), self.losses(), self.workers()];
        let mut words = vec![VERSION, self.prime().get()];
        words.extend(sizes.map(|size| size as u32));
        words.extend([table.f(), table.g()].iter().flatten().map(|&exponent| exponent as u32));
        words.extend(self.points());
        words
    }

    /// The code of this record, proved again. `None` if the record is damaged, is of an unknown version, or
    /// fails the proof. Like [`super::Plan::codes`], the first call for a large code may take seconds.
    pub(crate) fn from_words(words: &[u32]) -> Option<Arc<Self>> {
        let (header, body) = words.split_first_chunk()?;
        let workers = header[HEADER_WORDS - 1] as usize;
        // Neither f nor g has more terms than there are workers.
        if workers > MOST_WORKERS || body.len() > 3 * workers {
            return None;
        }
        CODES.get(&words.to_vec(), code_weight(workers), || prove(header, body).map(Arc::new))
    }
}

fn prove(header: &[u32; HEADER_WORDS], mut body: &[u32]) -> Option<Code> {
    let [version, p, sizes @ ..] = *header;
    let [k, m, l, t, public, cycle, hypernode, losses, workers] = sizes.map(|size| size as usize);
    let p = prime(p)?;
    let partition = Partition { k, m, l };
    let privacy = Privacy { t, public: *PUBLIC.get(public)? };
    let cycle = (cycle > 0).then_some(cycle as u64);
    let limit = cycle.unwrap_or(EXPONENT_LIMIT);
    let is_in_bounds = version == VERSION
        && partition.products() > 0
        && partition.fewest_workers(privacy, losses) <= workers
        && limit <= EXPONENT_LIMIT
        && (hypernode == 1 || hypernode == m && cycle.is_none());
    if !is_in_bounds {
        return None;
    }

    let mut exponents = |count: usize| -> Option<Vec<u64>> {
        let words = body.split_off(..count)?;
        words.iter().map(|&word| Some(u64::from(word)).filter(|&exponent| exponent < limit)).collect()
    };
    let [left_masks, right_masks] = privacy.masks();
    let a = exponents(k * m)?;
    let r = exponents(left_masks)?;
    let b = exponents(l * m)?;
    let s = exponents(right_masks)?;
    let table = Table { partition, a, b, r, s, cycle };
    let points = body;
    if points.len() != workers
        || points.iter().any(|&point| point >= p.get())
        || table.support().len() > MOST_TERMS_PER_WORKER * workers
    {
        return None;
    }
    Code::prove(p, &table, privacy, points, hypernode, losses).ok()
}
