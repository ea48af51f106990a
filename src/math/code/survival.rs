//! The chance of decoding when more workers are lost than a plan provides for.

use std::sync::Arc;

use chacha20::ChaCha8Rng;
use rand::{SeedableRng, seq::SliceRandom};

use super::{Code, Plan, prover::binomial};

/// The work for each of counting and sampling, in about nanoseconds. A count of work, and not a
/// clock, so that the figures are the same on every machine.
const WORK: f64 = 5e8;
const MOST_SAMPLES: usize = 100_000;
/// The work for making the code. Past it, only the hypernode count is given.
const PROOF_WORK: f64 = 8e8;

/// A probability, and how it was found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Chance {
    pub value: f64,
    /// The random trials behind an estimate. `None` if the value is exact.
    pub samples: Option<usize>,
}

/// What happens when this many workers, chosen at random, are lost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Loss {
    pub losses: usize,
    /// The paper's p(S).
    pub chance: Chance,
    /// For MP, the chance that P′ hypernodes stay whole. That is the paper's lower bound where the
    /// paper states one, and it extends it to any T without counting a set twice.
    pub lower_bound: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Survival {
    /// From one loss more than is proved safe, to the first number that no set survives.
    pub losses: Vec<Loss>,
    /// The chance of decoding if each worker fails on its own with the given probability.
    pub per_worker: Option<Chance>,
    /// For MP, the same if each hypernode fails as one.
    pub per_hypernode: Option<Chance>,
}

impl Plan {
    /// The chances for the first prime's code. A probability outside 0 to 1 counts as none.
    pub(crate) fn survival(&self, failure_probability: Option<f64>) -> Survival {
        let code = self.design.code_within(self.primes[0], &mut { PROOF_WORK });
        let (size, needed) = (self.design.draft.hypernode, self.design.hypernodes_needed);
        let whole = Hypernodes { workers: self.workers, size, needed };
        // Roots of unity can conspire to decode from fewer answers than h has terms.
        let fewest =
            if self.design.draft.table.cycle.is_some() { self.partition.products() } else { self.best_case };
        let workers = Failures {
            plan: self,
            code,
            size: 1,
            safe: self.workers - self.recovery_threshold,
            most: self.workers - fewest,
        };
        let bounds = whole.chances(workers.most + 1);
        let curve = workers.curve(&bounds, |order| whole.outlast(order));
        let row =
            |losses| Loss { losses, chance: curve[losses], lower_bound: (size > 1).then(|| bounds[losses]) };

        let failure = failure_probability.filter(|failure| (0.0..=1.0).contains(failure));
        let per_hypernode = failure.filter(|_| size > 1).map(|failure| {
            let units = self.workers.div_ceil(size);
            let (code, safe) = (workers.code.clone(), workers.safe / size);
            let hypernodes = Failures { plan: self, code, size, safe, most: units - needed };
            let spare = self.workers / size - needed;
            let bounds = Vec::from_iter((0..=hypernodes.most).map(|lost| f64::from(lost <= spare)));
            overall(&hypernodes.curve(&bounds, |_| spare), units, failure)
        });
        Survival {
            losses: (workers.safe + 1..curve.len()).map(row).collect(),
            per_worker: failure.map(|failure| overall(&curve, self.workers, failure)),
            per_hypernode,
        }
    }
}

/// The event that `needed` hypernodes stay whole. A code without hypernodes has ones of size 1.
struct Hypernodes {
    workers: usize,
    size: usize,
    needed: usize,
}

impl Hypernodes {
    /// Its chance after each number of random losses up to `most`.
    fn chances(&self, most: usize) -> Vec<f64> {
        let whole = self.workers / self.size;
        // The chance that exactly this many hypernodes have lost a worker, while few enough have.
        let mut broken = vec![0.0; whole - self.needed + 1];
        broken[0] = 1.0;
        let step = |lost: usize| {
            let chance = broken.iter().sum::<f64>().min(1.0);
            let mut carried = 0.0;
            for (count, share) in broken.iter_mut().enumerate() {
                let breaks =
                    *share * ((whole - count) * self.size) as f64 / (self.workers - lost).max(1) as f64;
                *share = (*share - breaks).max(0.0) + carried;
                carried = breaks;
            }
            if self.workers - lost < self.needed * self.size { 0.0 } else { chance }
        };
        (0..=most).map(step).collect()
    }

    /// The losses that it outlasts when they come in this order.
    fn outlast(&self, order: &[usize]) -> usize {
        let mut is_whole = vec![true; self.workers / self.size];
        let mut left = is_whole.len();
        let holds = |worker: &&usize| {
            left -= usize::from(is_whole.get_mut(**worker / self.size).is_some_and(std::mem::take));
            left >= self.needed
        };
        order.iter().take_while(holds).count()
    }
}

/// Failures that each take `size` consecutive workers. `safe` of them are proved to do no harm, and
/// more than `most` leave too few answers.
struct Failures<'a> {
    plan: &'a Plan,
    code: Option<Arc<Code>>,
    size: usize,
    safe: usize,
    most: usize,
}

impl Failures<'_> {
    fn units(&self) -> usize {
        self.plan.workers.div_ceil(self.size)
    }

    fn survives(&self, lost: &[usize]) -> bool {
        let workers =
            lost.iter().flat_map(|unit| unit * self.size..self.plan.workers.min((unit + 1) * self.size));
        self.code.as_ref().is_some_and(|code| code.survives(&Vec::from_iter(workers)))
    }

    /// About the nanoseconds of one span test.
    fn test_cost(&self) -> f64 {
        let partition = self.plan.partition;
        let [lost, blocks] = [self.most * self.size, partition.k * partition.l].map(|count| count as f64);
        let checks = (self.plan.workers - self.plan.best_case) as f64;
        if self.code.is_some() {
            1000.0 + (checks + blocks) * (100.0 + 30.0 * lost + checks * lost / 2.0)
        } else {
            f64::INFINITY
        }
    }

    /// The chance of decoding after each number of failures, to the first at which it is zero.
    ///
    /// Sampling alone would miss the rare sets that decode from whole hypernodes. So their chance
    /// is taken from `known`, and only the rest is sampled: `known_to_outlast` says how far into an
    /// order of failures that event holds.
    fn curve(&self, known: &[f64], known_to_outlast: impl Fn(&[usize]) -> usize) -> Vec<Chance> {
        let exact = |value| Chance { value, samples: None };
        let mut curve = vec![exact(1.0); self.safe + 1];
        let mut work = 0.0;
        while curve.len() <= self.most {
            let sets = binomial(self.units(), curve.len());
            work += sets * self.test_cost();
            if work > WORK {
                break;
            }
            let survived = self.count(&mut Vec::new(), curve.len());
            curve.push(exact(survived as f64 / sets.round()));
            if survived == 0 {
                return curve;
            }
        }

        let open = Vec::from_iter(curve.len()..=self.most);
        if let Some(depth) = open.len().checked_ilog2() {
            let cost = f64::from(depth + 1) * self.test_cost() + 10.0 * self.units() as f64;
            let samples = MOST_SAMPLES.min((WORK / cost) as usize);
            let (mut rng, mut order) = (ChaCha8Rng::seed_from_u64(0), Vec::from_iter(0..self.units()));
            let (mut tried, mut lucky) = (vec![0.0_f64; self.most + 1], vec![0.0; self.most + 1]);
            for _ in 0..samples {
                order.shuffle(&mut rng);
                let sure = known_to_outlast(&order);
                let unsure = &open[open.partition_point(|&lost| lost <= sure)..];
                let survived = unsure.partition_point(|&lost| self.survives(&order[..lost]));
                unsure.iter().for_each(|&lost| tried[lost] += 1.0);
                unsure[..survived].iter().for_each(|&lost| lucky[lost] += 1.0);
            }
            let estimate =
                |lost: usize| known[lost] + (1.0 - known[lost]) * lucky[lost] / tried[lost].max(1.0);
            curve.extend(open.iter().map(|&lost| Chance { value: estimate(lost), samples: Some(samples) }));
        }
        curve.push(exact(0.0));
        curve.truncate(curve.iter().take_while(|chance| chance.value > 0.0).count() + 1);
        curve
    }

    /// The sets of `size` failures that begin with `lost` and still decode.
    fn count(&self, lost: &mut Vec<usize>, size: usize) -> usize {
        if lost.len() == size {
            return usize::from(self.survives(lost));
        }
        let next = lost.last().map_or(0, |last| last + 1)..=self.units() - (size - lost.len());
        next.fold(0, |count, unit| {
            lost.push(unit);
            let more = self.count(lost, size);
            lost.pop();
            count + more
        })
    }
}

/// The chance of decoding when each of `units` fails on its own with probability `failure`.
fn overall(curve: &[Chance], units: usize, failure: f64) -> Chance {
    // In logarithms, since the binomial coefficient can overflow where the power underflows.
    let log_power =
        |base: f64, exponent: usize| if exponent == 0 { 0.0 } else { exponent as f64 * base.ln() };
    let (mut value, mut log_sets) = (0.0, 0.0);
    for (lost, chance) in curve.iter().enumerate().take(units + 1) {
        value += chance.value
            * (log_sets + log_power(failure, lost) + log_power(1.0 - failure, units - lost)).exp();
        log_sets += ((units - lost) as f64 / (lost + 1) as f64).ln();
    }
    Chance { value: value.min(1.0), samples: curve.iter().find_map(|chance| chance.samples) }
}
