//! Every path of the kernel against wide-integer products: in every instruction set of this machine,
//! and in sixteen lanes of plain Rust.

mod plain;
mod vectors;

use std::sync::atomic::Ordering;

use chacha20::ChaCha8Rng;
use num_bigint::BigUint;
use proptest::{prelude::*, test_runner::RngSeed};
use rand::{RngExt, SeedableRng};

use super::{micro::Vectorised, *};

const LARGEST: u32 = Modulus::LIMIT - 1;

/// Both ends of the range, even and composite moduli, and those where 2^32 has its largest residues.
const MODULI: [u32; 10] =
    [2, 3, 256, 65_537, 1 << 29, 715_827_883, 858_993_460, 1_073_741_789, LARGEST - 1, LARGEST];

/// The tile and the lanes of AVX-512.
const SIXTEEN_LANES: Cpu = Cpu::Simulated(&Vectorised::<_, 8, 16>(plain::Plain(None)), None);

/// The logic of AMX.
const BYTE_TILES: Cpu = Cpu::Simulated(&portable::Portable, Some(&plain::PlainTiles { is_faulty: false }));

fn cpus() -> Vec<Cpu> {
    [vec![Cpu::Portable, SIXTEEN_LANES, BYTE_TILES], Cpu::vector_sets_from(INSTRUCTION_SETS[0])].concat()
}

fn shape(rows: usize, inner: usize, cols: usize) -> Shape {
    Shape { rows, inner, cols }
}

/// The residues that are largest in size, as they are and when centred.
fn extremes(p: u32) -> [u32; 3] {
    [p - 1, p / 2, (p / 2 + 1) % p]
}

/// Random residues, of which half are extreme.
fn residues(p: u32, len: usize, rng: &mut ChaCha8Rng) -> Vec<u32> {
    let mut draw =
        || extremes(p).get(rng.random_range(0..6)).copied().unwrap_or_else(|| rng.random_range(0..p));
    (0..len).map(|_| draw()).collect()
}

/// Operands that are windows on wider matrices.
struct Case {
    p: Modulus,
    shape: Shape,
    left: Vec<u32>,
    right: Vec<u32>,
    cpus: Vec<Cpu>,
}

impl Case {
    const MARGIN: usize = 3;

    fn from_fn(p: u32, shape: Shape, mut entries: impl FnMut(usize) -> Vec<u32>) -> Self {
        let left = entries(shape.rows * (shape.inner + Self::MARGIN));
        let right = entries(shape.inner * (shape.cols + Self::MARGIN));
        Self { p: Modulus::new(p).unwrap(), shape, left, right, cpus: cpus() }
    }

    /// Leaves out the simulated vectors, which are slow.
    fn natively(mut self) -> Self {
        self.cpus.retain(|cpu| !matches!(cpu, Cpu::Simulated(..)));
        self
    }

    fn random(p: u32, shape: Shape, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        Self::from_fn(p, shape, |len| residues(p, len, &mut rng))
    }

    fn product(&self, cpu: Cpu) -> Product<'_> {
        let window =
            |entries, rows, cols| View::new(entries, rows, cols + Self::MARGIN).window(0..rows, 1..cols + 1);
        let Shape { rows, inner, cols } = self.shape;
        Product {
            cpu,
            p: self.p,
            left: window(&self.left, rows, inner),
            right: window(&self.right, inner, cols),
        }
    }

    fn expected(&self) -> Vec<u32> {
        let Product { left, right, .. } = self.product(Cpu::Portable);
        let mut out = Vec::new();
        for i in 0..left.rows() {
            let mut sums = vec![0u128; right.cols()];
            for (k, &a) in left.row(i).iter().enumerate() {
                for (sum, &b) in sums.iter_mut().zip(right.row(k)) {
                    *sum += u128::from(u64::from(a) * u64::from(b));
                }
            }
            out.extend(sums.iter().map(|sum| (sum % u128::from(self.p.get())) as u32));
        }
        out
    }

    fn assert_right(&self, compute: impl Fn(Product<'_>, Schedule<'_>) -> Result<Vec<u32>, Cancelled>) {
        let expected = Ok(self.expected());
        for &cpu in &self.cpus {
            let parallel = !matches!(cpu, Cpu::Portable);
            let out = compute(self.product(cpu), Schedule { parallel, cancel: &AtomicBool::new(false) });
            assert!(out == expected, "{}, {:?}, {:?}", cpu.name(), self.p, self.shape);
        }
    }

    fn assert_right_as_planned(&self) {
        self.assert_right(|product, schedule| product.compute(schedule));
    }

    fn assert_right_with(&self, blocking: impl Fn(cpu::Tile) -> Blocking) {
        self.assert_right(|product, schedule| {
            let mut out = vec![0; self.shape.rows * self.shape.cols];
            blocking(product.cpu.kernels().tile()).multiply(product, schedule, &mut out).map(|()| out)
        });
    }
}

#[test]
fn the_largest_sums_do_not_overflow() {
    for p in MODULI {
        for (a, b) in extremes(p).into_iter().flat_map(|a| extremes(p).map(|b| (a, b))) {
            for shape in [shape(16, 98, 16), shape(5, 999, 3), shape(2, 99, 45)] {
                let mut values = [a, b].into_iter();
                Case::from_fn(p, shape, |len| vec![values.next().unwrap(); len]).assert_right_as_planned();
            }
        }
    }
}

/// Bytes of 255 give the largest sums, and the longest piece has the most of them.
#[test]
fn the_largest_sums_of_bytes_are_reduced_exactly() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for p in MODULI.into_iter().chain([257, 65_521, (1 << 24) + 1]) {
        let most_bytes = if p > 1 << 24 { (p >> 24 << 24) - 1 } else { p - 1 };
        let mut case = Case::from_fn(p, shape(48, 512, 16), |len| residues(p, len, &mut rng));
        case.left.iter_mut().step_by(2).for_each(|entry| *entry = most_bytes);
        case.assert_right_as_planned();
        case.left.fill(most_bytes);
        case.right.fill(p - 1);
        case.assert_right_as_planned();
    }
}

#[test]
fn shapes_of_several_tasks_are_right() {
    let thin = [
        (1, 9000, 1),
        (400, 4100, 3),
        (2, 1100, 4100),
        (900, 1, 70),
        (9000, 5, 5),
        (9, 12, 4200),
        (256, 300, 11),
    ];
    for (rows, inner, cols) in thin.into_iter().chain([(10, 9000, 10), (300, 300, 61)]) {
        Case::random(1_073_741_789, shape(rows, inner, cols), 1).assert_right_as_planned();
    }
    for shape in [shape(193, 515, 201), shape(385, 387, 389)] {
        Case::random(1_073_741_789, shape, 1).natively().assert_right_as_planned();
    }
}

#[test]
fn an_empty_side_gives_zeros_or_nothing() {
    for shape in [shape(0, 4, 5), shape(3, 0, 5), shape(3, 4, 0), shape(0, 0, 0)] {
        let case = Case::random(7, shape, 0);
        let Product { p, left, right, .. } = case.product(Cpu::Portable);
        assert_eq!(multiply(p, left, right), vec![0; shape.rows * shape.cols]);
        assert_eq!(workspace_bytes(shape), 0);
    }
}

#[test]
fn a_cancelled_product_gives_no_result() {
    let case = Case::random(7, shape(20, 20, 20), 0);
    let Product { p, left, right, .. } = case.product(Cpu::Portable);
    assert_eq!(multiply_cancellable(p, left, right, &AtomicBool::new(true)), Err(Cancelled));
    assert_eq!(multiply_cancellable(p, left, right, &AtomicBool::new(false)), Ok(case.expected()));
}

#[test]
fn no_task_starts_after_cancellation() {
    let cancel = AtomicBool::new(false);
    let outcome = Schedule { parallel: false, cancel: &cancel }.run(10, 1, |task, _| {
        assert!(task <= 3);
        cancel.store(task == 3, Ordering::Relaxed);
        Ok(())
    });
    assert_eq!(outcome, Err(Cancelled));
}

#[test]
fn cancellation_stops_a_task_that_has_started() {
    let schedule = Schedule { parallel: false, cancel: &AtomicBool::new(true) };
    let p = Modulus::new(7).unwrap();
    let recursion = winograd::Winograd { cpu: Cpu::Portable, p, leaf: shape(4, 2, 8), schedule };
    assert_eq!(recursion.multiply(&[1; 8], &[1; 16], &mut [0; 32], &mut []), Err(Cancelled));
}

#[test]
fn memory_cleared_in_several_steps_has_the_length_asked_for() {
    for parallel in [false, true] {
        let zeros = Schedule { parallel, cancel: &AtomicBool::new(false) }.zeros(5_000_001);
        assert!(zeros == Ok(vec![0; 5_000_001]));
    }
}

#[test]
fn scratch_is_bounded_whatever_the_shape() {
    let sides = [1, 7, 16, 100, 4096, 16_384, 10_000_000];
    for rows in sides {
        for (inner, cols) in sides.into_iter().flat_map(|inner| sides.map(|cols| (inner, cols))) {
            let shape = shape(rows, inner, cols);
            let bytes_with = |cpu| 4 * Method::choose(shape, cpu).tasks_and_scratch_words().1;
            assert!(cpus().into_iter().all(|cpu| bytes_with(cpu) <= 64 << 20), "{shape:?}");
            assert!(bytes_with(Cpu::chosen()) <= workspace_bytes(shape), "{shape:?}");
        }
    }
}

#[test]
fn one_word_out_of_range_is_found_anywhere() {
    let p = Modulus::new(101).unwrap();
    assert!(all_below(p, &[]) && all_below(p, &[100; 70]));
    for (position, word) in (0..70).flat_map(|position| [(position, 101), (position, u32::MAX)]) {
        let mut words = [100; 70];
        words[position] = word;
        assert!(!all_below(p, &words));
    }
}

#[test]
fn a_factor_that_is_made_ready_once_serves_every_band() {
    for (rows, inner, cols) in [(50, 4200, 1), (150, 1100, 32), (70, 300, 9), (40, 5, 3), (40, 30, 50)] {
        Case::random(1_073_741_789, shape(rows, inner, cols), 1).assert_right(|product, _| {
            let factor = RightFactor::with_cpu(product.cpu, product.p, product.right, rows);
            let mut out = vec![0; rows * cols];
            for (band, out) in out.chunks_mut(23 * cols).enumerate() {
                factor.multiply(product.left.window(schedule::span(band, 23), 0..inner), out);
            }
            Ok(out)
        });
    }
}

fn moduli() -> impl Strategy<Value = u32> {
    prop_oneof![prop::sample::select(&MODULI[..]), 2..=LARGEST, 2..1000u32]
}

fn shapes() -> impl Strategy<Value = Shape> {
    let side = || prop_oneof![1..10usize, 1..90usize];
    (side(), side(), side()).prop_map(|(rows, inner, cols)| shape(rows, inner, cols))
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn any_product_is_right(p in moduli(), shape in shapes(), seed: u64) {
        Case::random(p, shape, seed).assert_right_as_planned();
    }

    #[test]
    fn any_blocking_is_right(
        p in moduli(),
        shape in shapes(),
        (outer, inner, max_leaf) in (0..=2u32, 0..=3u32, 3..40usize),
        seed: u64,
    ) {
        let case = Case::random(p, shape, seed);
        let case = if outer + inner > 2 { case.natively() } else { case };
        case.assert_right_with(|tile| Blocking::new(shape, tile, outer, inner, max_leaf));
    }

    #[test]
    fn any_cut_into_tiles_of_bytes_is_right(p in moduli(), whole in shapes(), largest in shapes(), seed: u64) {
        let mut case = Case::random(p, whole, seed);
        case.cpus.retain(|cpu| cpu.matrix_unit().is_some());
        let at_least_a_tile = shape(largest.rows + 31, largest.inner + 15, largest.cols + 15);
        case.assert_right(|product, schedule| {
            let (unit, mut out) = (product.cpu.matrix_unit().unwrap(), vec![0; whole.rows * whole.cols]);
            Bytewise::new(whole, at_least_a_tile).multiply(unit, product, schedule, &mut out).map(|()| out)
        });
    }

    #[test]
    fn any_combination_is_right(
        p in moduli(),
        len in 0..70usize,
        lens in prop::collection::vec(prop_oneof![9 => Just(70usize), 1 => 0..70usize], 0..50),
        seed: u64,
    ) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let weights = residues(p, lens.len(), &mut rng);
        let sources: Vec<_> = lens.iter().map(|&len| residues(p, len, &mut rng)).collect();
        let sources: Vec<_> = sources.iter().map(Vec::as_slice).collect();
        let entry = |j| {
            let terms = weights.iter().zip(&sources).filter_map(|(&w, source)| Some(BigUint::from(w) * source.get(j)?));
            u32::try_from(terms.sum::<BigUint>() % p).unwrap()
        };
        let expected: Vec<_> = (0..len).map(entry).collect();
        for cpu in cpus() {
            let mut out = vec![u32::MAX; len];
            thin::combine(cpu, Modulus::new(p).unwrap(), &weights, &sources, &mut out);
            prop_assert_eq!(&out, &expected);
        }
    }
}
