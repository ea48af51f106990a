//! Winograd's form of Strassen's recursion, on packed blocks.
//!
//! A packed block is its four quadrants one after another, and so on down to the leaves. Every addition here
//! is therefore one pass over flat slices, and nothing is packed twice.

use super::{
    Cancelled,
    cpu::Cpu,
    elementwise::{Sign, accumulate, recentre, update},
    schedule::Schedule,
};
use crate::math::field::{Field, Modulus, Shape};

/// The scratch that [`Winograd::multiply`] needs: a quadrant of each operand and of the result, on each level.
pub(super) fn scratch_words(leaf: Shape, levels: u32) -> usize {
    (0..levels).map(|level| leaf_words(leaf) << (2 * level)).sum()
}

/// The entries of both operands and the result.
pub(super) fn leaf_words(Shape { rows, inner, cols }: Shape) -> usize {
    rows * inner + inner * cols + rows * cols
}

/// What stays the same throughout the recursion.
pub(super) struct Winograd<'a> {
    pub cpu: Cpu,
    pub p: Modulus,
    pub leaf: Shape,
    pub schedule: Schedule<'a>,
}

impl Winograd<'_> {
    /// `c = a · b`, from centred entries to residues, in seven products and fifteen additions a level.
    pub(super) fn multiply(
        &self,
        a: &[i32],
        b: &[i32],
        c: &mut [u32],
        scratch: &mut [u32],
    ) -> Result<(), Cancelled> {
        self.schedule.check()?;
        if c.len() == self.leaf.rows * self.leaf.cols {
            self.cpu.kernels().multiply_leaf(self.p, self.leaf, a, b, c);
            return Ok(());
        }
        let ([a11, a12, a21, a22], [b11, b12, b21, b22]) = (quadrants(a), quadrants(b));
        let [c11, c12, c21, c22] = quadrants_mut(c);
        let (t, scratch) = scratch.split_at_mut(b11.len());
        let (first, scratch) = scratch.split_at_mut(c11.len());
        let (s, scratch) = scratch.split_at_mut(a11.len());
        let (s, t) = (bytemuck::cast_slice_mut(s), bytemuck::cast_slice_mut(t));

        self.set(s, a11, a21, |a11, a21| a11 - a21);
        self.set(t, b22, b12, |b22, b12| b22 - b12);
        self.multiply(s, t, c21, scratch)?;
        self.set(s, a21, a22, |a21, a22| a21 + a22);
        self.set(t, b12, b11, |b12, b11| b12 - b11);
        self.multiply(s, t, c22, scratch)?;
        self.change(s, a11, |s, a11| s - a11);
        self.change(t, b22, |t, b22| b22 - t);
        self.multiply(s, t, c12, scratch)?;
        self.change(s, a12, |s, a12| a12 - s);
        self.multiply(s, b22, c11, scratch)?;
        self.multiply(a11, b11, first, scratch)?;
        self.merge(first, c11, c12, c21, c22);
        self.change(t, b21, |t, b21| t - b21);
        self.multiply(a22, t, c11, scratch)?;
        self.accumulate(c21, Sign::Minus, c11);
        self.multiply(a12, b21, c11, scratch)?;
        self.accumulate(c11, Sign::Plus, first);
        Ok(())
    }

    fn set(&self, out: &mut [i32], x: &[i32], y: &[i32], f: impl Fn(i32, i32) -> i32) {
        let p = self.p;
        self.cpu.vectorise(
            #[inline(always)]
            move || {
                for (out, (&x, &y)) in out.iter_mut().zip(x.iter().zip(y)) {
                    *out = recentre(p, f(x, y));
                }
            },
        );
    }

    fn change(&self, out: &mut [i32], y: &[i32], f: impl Fn(i32, i32) -> i32) {
        let p = self.p;
        self.cpu.vectorise(
            #[inline(always)]
            move || update(out, y, |x, y| recentre(p, f(x, y))),
        );
    }

    fn accumulate(&self, sums: &mut [u32], sign: Sign, terms: &[u32]) {
        let p = self.p;
        self.cpu.vectorise(
            #[inline(always)]
            move || accumulate(p, sums, sign, terms),
        );
    }

    /// Five additions in one pass. They finish `c12` and `c22`, and free `c11`.
    fn merge(&self, first: &[u32], c11: &[u32], c12: &mut [u32], c21: &mut [u32], c22: &mut [u32]) {
        let p = self.p;
        self.cpu.vectorise(
            #[inline(always)]
            move || {
                for ((&first, &c11), ((c12, c21), c22)) in
                    first.iter().zip(c11).zip(c12.iter_mut().zip(c21).zip(c22))
                {
                    let shared = p.add(first, *c12);
                    *c12 = p.add(p.add(shared, *c22), c11);
                    *c21 = p.add(shared, *c21);
                    *c22 = p.add(*c21, *c22);
                }
            },
        );
    }
}

fn quadrants(block: &[i32]) -> [&[i32]; 4] {
    let len = block.len() / 4;
    std::array::from_fn(|index| &block[index * len..][..len])
}

fn quadrants_mut(block: &mut [u32]) -> [&mut [u32]; 4] {
    let mut quadrants = block.chunks_exact_mut(block.len() / 4);
    std::array::from_fn(|_| quadrants.next().expect("a block has four quadrants"))
}
