//! The exponents that occur in h = fg, counted and never taken from a formula.

/// A set of exponents, as bits.
#[derive(Clone, Debug)]
pub(super) struct Support(Vec<u64>);

impl Support {
    /// Every sum of one of `f` and one of `g`, modulo `cycle` if there is one.
    pub(super) fn of_product(mut f: Vec<u64>, g: &[u64], cycle: Option<u64>) -> Self {
        f.sort_unstable();
        let highest = g.iter().max().unwrap_or(&0);
        let mut sums = Self::below(f.last().unwrap_or(&0) + highest + 1);
        // `f` comes in runs of consecutive exponents, mostly of one length. `spread` is `g` plus
        // a run of `width` that starts at zero, so each run costs one shift.
        let (mut spread, mut width) = (Self::below(0), 0);
        for run in f.chunk_by(|a, b| a + 1 == *b) {
            if width != run.len() {
                width = run.len();
                spread = Self::below(highest + width as u64);
                g.iter().for_each(|&exponent| spread.insert(exponent));
                spread.widen(width as u64);
            }
            sums.add_shifted(&spread, run[0]);
        }
        let Some(q) = cycle else { return sums };
        let mut wrapped = Self::below(q);
        sums.iter().for_each(|exponent| wrapped.insert(exponent % q));
        wrapped
    }

    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The exponents, in ascending order.
    pub(super) fn iter(&self) -> impl Iterator<Item = u64> {
        self.0
            .iter()
            .zip((0..).step_by(64))
            .flat_map(|(&word, base)| members(word).map(move |bit| base + u64::from(bit)))
    }

    fn below(limit: u64) -> Self {
        Self(vec![0; limit.div_ceil(64) as usize])
    }

    fn insert(&mut self, exponent: u64) {
        self.0[(exponent / 64) as usize] |= 1 << (exponent % 64);
    }

    /// Turns each exponent into a run of `width`.
    fn widen(&mut self, width: u64) {
        let mut reached = 1;
        while reached < width {
            let shift = reached.min(width - reached);
            self.add_shifted(&self.clone(), shift);
            reached += shift;
        }
    }

    fn add_shifted(&mut self, other: &Self, shift: u64) {
        let mut carry = 0;
        for (word, &source) in self.0[(shift / 64) as usize..].iter_mut().zip(other.0.iter().chain(&[0])) {
            let shifted = u128::from(source) << (shift % 64);
            *word |= shifted as u64 | carry;
            carry = (shifted >> 64) as u64;
        }
    }
}

/// The bits that are set in `word`, in ascending order.
pub(super) fn members(mut word: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let lowest = word.trailing_zeros();
        word &= word.checked_sub(1)?;
        Some(lowest)
    })
}

/// Whether the mod-M transform keeps this exponent.
pub(super) fn survives_transform(exponent: u64, m: usize) -> bool {
    (exponent + 1).is_multiple_of(m as u64)
}

/// The terms of the shortest progression of this step that holds all of the ascending `exponents`,
/// which it may do by wrapping round `cycle`. That many points with distinct x^step interpolate, as
/// in a Reed–Solomon code.
pub(super) fn span(exponents: &[u64], step: usize, cycle: Option<u64>) -> usize {
    let (Some(first), Some(last)) = (exponents.first(), exponents.last()) else { return 0 };
    let wrapping = exponents.windows(2).filter_map(|pair| Some(cycle? - (pair[1] - pair[0])));
    wrapping.fold(last - first, u64::min) as usize / step + 1
}
