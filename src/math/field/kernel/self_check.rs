//! Compares a vector kernel with the portable one before it is used.
//!
//! Tests reach only the instructions of the machine that runs them, and a hypervisor or an emulator
//! may claim some that it gets wrong.

use super::{
    Product, blocking::Blocking, bytewise::Bytewise, cpu::Cpu, elementwise, schedule::Schedule, thin,
};
use crate::math::field::{Modulus, Shape, View};

/// The largest products, and the most that a fold leaves behind.
const MODULI: [u32; 2] = [Modulus::LIMIT - 1, 858_993_460];

/// Fills the widest tile, and is deep enough for a full run after a fold.
const PACKED: Shape = Shape { rows: 8, inner: 66, cols: 16 };
/// Goes through a level of each recursion, and so through every loop that the compiler vectorises.
const RECURSIVE: Shape = Shape { rows: 5, inner: 7, cols: 67 };
/// Has every kind of tile of dot products, two full runs and a partial vector.
const DOTS: Shape = Shape { rows: 5, inner: 267, cols: 3 };
/// Has a full run of sources and another to add to it, in whole vectors and a partial one.
const COMBINED: Shape = Shape { rows: 1, inner: 18, cols: 59 };

/// Fills both tiles of a band, and takes several steps with a partial one.
const BYTEWISE: Shape = Shape { rows: 32, inner: 37, cols: 17 };

const LONGEST_OPERAND: usize = DOTS.rows * DOTS.inner;

pub(super) fn agrees_with_portable(cpu: Cpu) -> bool {
    MODULI.into_iter().all(|p| {
        let modulus = Modulus::new(p).expect("it is in range");
        // Multiples of the golden ratio are spread evenly, and differ in every lane.
        let varied = (1..=LONGEST_OPERAND as u32).map(|index| index.wrapping_mul(0x9E37_79B9) % p).collect();
        let [largest, positive, negative] = [p - 1, p / 2, p / 2 + 1].map(|x| vec![x; LONGEST_OPERAND]);
        [(&varied, &varied), (&largest, &largest), (&positive, &positive), (&positive, &negative)]
            .into_iter()
            .all(|(left, right)| {
                results(cpu, modulus, left, right) == results(Cpu::Portable, modulus, left, right)
            })
    })
}

fn results(cpu: Cpu, p: Modulus, left: &[u32], right: &[u32]) -> Vec<Vec<u32>> {
    let product = |Shape { rows, inner, cols }| Product {
        cpu,
        p,
        left: View::new(&left[..rows * inner], rows, inner),
        right: View::new(&right[..inner * cols], inner, cols),
    };
    let blocked = |shape: Shape, levels| {
        let mut out = vec![0; shape.rows * shape.cols];
        let blocking = Blocking::new(shape, cpu.kernels().tile(), levels, levels, PACKED.inner);
        blocking.multiply(product(shape), Schedule::ALONE, &mut out).expect("nobody holds the flag");
        out
    };
    let mut bytewise = vec![0; BYTEWISE.rows * BYTEWISE.cols];
    match cpu.matrix_unit() {
        Some(unit) => Bytewise::new(BYTEWISE, BYTEWISE).multiply(
            unit,
            product(BYTEWISE),
            Schedule::ALONE,
            &mut bytewise,
        ),
        None => product(BYTEWISE).write(Schedule::ALONE, &mut bytewise),
    }
    .expect("nobody holds the flag");
    let mut combined = vec![0; COMBINED.cols];
    let sources: Vec<_> = right.chunks(COMBINED.cols).take(COMBINED.inner).collect();
    thin::combine(cpu, p, &left[..COMBINED.inner], &sources, &mut combined);
    vec![
        blocked(PACKED, 0),
        blocked(RECURSIVE, 1),
        product(DOTS).compute(Schedule::ALONE).expect("nobody holds the flag"),
        combined,
        bytewise,
        vec![elementwise::largest(cpu, left)],
    ]
}
