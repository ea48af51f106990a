//! From a product's dot products to the scores of a metric. It all happens on the coordinator, after the same
//! product that any query of that width makes.

use std::ops::{Add, Sub};

use bytemuck::Pod;
use ethnum::I256;

use super::{
    HostedNumbers, NumberError, Scale, Top,
    entry::{Entry, precision, with_integers},
    error::Place,
    extent::Size,
    float::power_of_two,
    lines::{Lines, Reader},
    norms::{Norm, WIDE_WORDS, sum_of_squares},
    scale::{Keeps, times_power_of_two},
    top,
};
use crate::math::{
    field::vectorise,
    matrix::{Dtype, Entries, Matrix, Wide},
};

/// What a search ranks rows by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Metric {
    #[default]
    Dot,
    Cosine,
    /// The square of the Euclidean distance, of which the smallest is best.
    L2,
}

impl Metric {
    pub(crate) const ALL: &[Self] = &[Self::Dot, Self::Cosine, Self::L2];

    pub(crate) fn name(self) -> &'static str {
        ["dot", "cosine", "l2"][self as usize]
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|metric| metric.name() == name)
    }
}

/// What a search keeps of its queries while they are multiplied.
pub(crate) struct SearchQueries {
    numbers: HostedNumbers,
    /// Of each query, as it is multiplied.
    lengths: Vec<f64>,
    /// For `l2` on integers, their exact squares.
    squares: Vec<I256>,
}

impl HostedNumbers {
    pub(crate) fn with_metric(mut self, metric: Metric) -> Result<Self, NumberError> {
        self.metric = metric;
        if self.has_modulus() { Err(NumberError::Unordered("`metric`")) } else { Ok(self) }
    }

    pub(crate) fn metric(&self) -> Metric {
        self.metric
    }

    /// Checks queries, each of which is a row. Gives them as they are to be multiplied, and what ranks the product.
    pub(crate) fn search(&self, mut queries: Matrix) -> Result<(Matrix, SearchQueries), NumberError> {
        let (count, width) = (queries.rows(), self.cols());
        if self.has_modulus() {
            return Err(NumberError::Unordered("search"));
        } else if queries.cols() != width {
            return Err(NumberError::QueryWidth { given: queries.cols(), width });
        }
        self.check_entries(super::Operand::B, &queries, true)?;
        let sizes = Lines::new(&queries, true).lengths(0..count);
        let exponents = Vec::from_iter(sizes.iter().map(|size| size.exponent().map(i32::from)));
        // A cosine does not depend on the query's length, and near 1 the product neither overflows nor vanishes.
        let is_rescaled = self.metric == Metric::Cosine && self.has_scales();
        if is_rescaled {
            let mut reader = Reader::new(Lines::new(&queries, true));
            let entry = |at: usize| {
                times_power_of_two(
                    reader.entry(at / width, at % width),
                    -exponents[at / width].map_or(0, |own| own + 1),
                )
            };
            queries =
                Matrix::from_entries(count, width, Entries::F64((0..count * width).map(entry).collect()));
        }
        let length = |(size, exponent): (&Size, &Option<i32>)| {
            exponent.map_or(0.0, |exponent| {
                times_power_of_two(size.mantissa(), if is_rescaled { -1 } else { exponent })
            })
        };
        let squares = match self.norm() {
            Norm::Square | Norm::WideSquare => with_integers!(queries, |entries| entries
                .chunks(width)
                .map(|query| sum_of_squares(query.iter().map(|x| x.parts().integer())))
                .collect()),
            Norm::None | Norm::Length => Vec::new(),
        };
        let lengths = sizes.iter().zip(&exponents).map(length).collect();
        Ok((queries, SearchQueries { numbers: self.clone(), lengths, squares }))
    }
}

impl SearchQueries {
    /// The type of the values.
    pub(crate) fn dtype(&self) -> Dtype {
        match self.numbers.arithmetic.result_dtype() {
            Dtype::I64 if self.numbers.metric == Metric::Cosine => Dtype::F64,
            dtype => dtype,
        }
    }

    /// The most memory that ranking takes for each entry of the product, besides the product itself.
    pub(crate) fn bytes_per_entry(&self) -> usize {
        match self.numbers.norm() {
            Norm::WideSquare => size_of::<Wide>(),
            Norm::Length if !self.numbers.has_scales() => size_of::<f64>(),
            _ => 0,
        }
    }

    /// The best `k` of the allowed rows for each query, if any row is allowed. `norms` has each segment's.
    pub(crate) fn best(
        &self,
        product: Matrix,
        norms: &[&[u32]],
        k: usize,
        allowed: Option<&[bool]>,
    ) -> Result<Option<Top>, NumberError> {
        let (rows, cols) = (product.rows(), product.cols());
        // The largest score is always the best, so distances are negated until the end.
        let scores = self.scores(product.into_entries(), norms);
        let Some(Top { indices, values }) = top(&Matrix::from_entries(rows, cols, scores), k, allowed) else {
            return Ok(None);
        };
        let (height, width, mut values) = (values.rows(), values.cols(), values.into_entries());
        let (is_distance, dtype) = (self.numbers.metric == Metric::L2, values.dtype());
        let mut overflow = None;
        match &mut values {
            _ if !is_distance => {}
            Entries::F32(values) => overflow = negate(values, 0.0, f32::is_finite),
            Entries::F64(values) => overflow = negate(values, 0.0, f64::is_finite),
            Entries::I64(values) => _ = negate(values, 0, |_| true),
            Entries::Wide(wide) => {
                wide.iter_mut().for_each(|x| *x = Wide::new(-x.get()));
                let narrow: Result<_, _> = wide.iter().map(|x| i64::try_from(x.get())).collect();
                if let Ok(narrow) = narrow {
                    values = Entries::I64(narrow);
                }
            }
            _ => unreachable!("no distance has that type"),
        }
        if let Some(at) = overflow {
            let place = Place { operand: None, row: indices[at / width][at % width], col: at / width };
            return Err(NumberError::Overflow { place, dtype });
        }
        Ok(Some(Top { indices, values: Matrix::from_entries(height, width, values) }))
    }

    fn scores(&self, mut product: Entries, norms: &[&[u32]]) -> Entries {
        let (lengths, is_cosine) = (&self.lengths[..], self.numbers.metric == Metric::Cosine);
        let cosine = |dot: f64, row: f64, query: f64| {
            let lengths = row * query;
            if lengths > 0.0 { (dot / lengths).clamp(-1.0, 1.0) } else { 0.0 }
        };
        // A sum that has overflowed counts as infinitely far.
        let nearness = |dot: f64, row: f64, query: f64| {
            let distance = row * row - dot - dot + query * query;
            if distance < 0.0 { 0.0 } else { (-distance).max(f64::NEG_INFINITY) }
        };
        match (self.numbers.norm(), &mut product) {
            (Norm::None, _) => {}
            (_, Entries::F32(dots)) if is_cosine => {
                rescore::<_, f64, _, 2>(dots, norms, lengths, |dot, row, query| {
                    cosine(dot.into(), row, query) as f32
                })
            }
            (_, Entries::F32(dots)) => rescore::<_, f64, _, 2>(dots, norms, lengths, |dot, row, query| {
                nearness(dot.into(), row, query) as f32
            }),
            (_, Entries::F64(dots)) if is_cosine => rescore::<_, _, _, 2>(dots, norms, lengths, cosine),
            (_, Entries::F64(dots)) => rescore::<_, _, _, 2>(dots, norms, lengths, nearness),
            (Norm::Square, Entries::I64(dots)) => {
                let squares = Vec::from_iter(self.squares.iter().map(|square| square.as_i64()));
                rescore::<_, i64, _, 2>(dots, norms, &squares, exact_nearness);
            }
            (Norm::Length, integers) => {
                return self.scores(Entries::F64(widened(integers, I256::as_f64)), norms);
            }
            (_, integers) => {
                let mut dots = widened(integers, Wide::new);
                let nearness =
                    |dot: Wide, row: Wide, query| Wide::new(exact_nearness(dot.get(), row.get(), query));
                rescore::<_, _, _, WIDE_WORDS>(&mut dots, norms, &self.squares, nearness);
                return Entries::Wide(dots);
            }
        }
        product
    }

    /// The most that a value errs by, given the bound on the dot products and the largest of the rows' scales.
    pub(crate) fn error_bound(
        &self,
        of_dots: Option<f64>,
        largest: Option<Scale>,
        norms: &[&[u32]],
    ) -> Option<f64> {
        let (numbers, dtype) = (&self.numbers, self.dtype());
        let cols = numbers.cols();
        let rounding = power_of_two(-(precision(dtype) as i32)) + (cols as f64 + 64.0) * f64::EPSILON;
        let Some(rule) = numbers.arithmetic.rule() else {
            return (numbers.metric == Metric::Cosine).then_some(rounding);
        };
        // It bounds both a dot product's error and a row's, each relative to the lengths.
        let relative = 1.001 * rule.error_bound([Size::ONE; 2], cols, dtype);
        let spacing = if dtype == Dtype::F32 { f32::from_bits(1).into() } else { f64::from_bits(1) };
        let bound = match numbers.metric {
            Metric::Dot => of_dots?,
            Metric::Cosine => {
                // Lengths order as their bits do, and zero wraps to the top.
                let bits = |segment: &&[u32]| {
                    let lengths =
                        segment.as_chunks::<2>().0.iter().map(|&words| bytemuck::cast::<_, u64>(words));
                    vectorise(
                        #[inline(always)]
                        || {
                            lengths.fold((u64::MAX, 0), |(least, most), x| {
                                (least.min(x.wrapping_sub(1)), most.max(x))
                            })
                        },
                    )
                };
                let (least, most) =
                    norms.iter().map(bits).fold((u64::MAX, 0), |a, b| (a.0.min(b.0), a.1.max(b.1)));
                let vanishing =
                    least.checked_add(1).map_or(0.0, |least| 8.0 * spacing / f64::from_bits(least));
                let is_measured = relative < 0.5 && f64::from_bits(most).is_finite();
                if is_measured {
                    (2.0 * relative / (1.0 - relative) + rounding + vanishing).min(2.0)
                } else {
                    2.0
                }
            }
            Metric::L2 => {
                let size = largest.map_or(Size::ZERO, Scale::size);
                let entries = if matches!(rule.keeps, Keeps::Bits(_)) { cols as f64 } else { 1.0 };
                let row = size.exponent().map_or(0.0, |exponent| {
                    times_power_of_two(size.mantissa() * entries.sqrt(), exponent.into())
                });
                let farthest = row * (1.0 + relative) + self.lengths.iter().copied().fold(0.0, f64::max);
                2.0 * of_dots?
                    + (2.0 + relative) * relative * row * row
                    + 2.0 * rounding * farthest * farthest
                    + 4.0 * spacing
            }
        };
        Some(bound.min(f64::MAX))
    }
}

/// Less the square of the distance. No step overflows a type that holds the largest distance.
fn exact_nearness<T: Copy + Add<Output = T> + Sub<Output = T>>(dot: T, row: T, query: T) -> T {
    (dot - row) + (dot - query)
}

/// Puts in place of each dot product its score, given the norms of its row, which has `WORDS`, and of its query.
fn rescore<T: Copy, N: Pod, Q: Copy, const WORDS: usize>(
    mut dots: &mut [T],
    norms: &[&[u32]],
    queries: &[Q],
    score: impl Fn(T, N, Q) -> T,
) {
    for segment in norms {
        let rows = segment.as_chunks::<WORDS>().0;
        let norm = |words: &[u32; WORDS]| bytemuck::pod_read_unaligned::<N>(bytemuck::cast_slice(words));
        let own = dots.split_off_mut(..rows.len() * queries.len()).expect("one norm a row");
        vectorise(
            #[inline(always)]
            || match *queries {
                [query] => {
                    own.iter_mut().zip(rows).for_each(|(dot, row)| *dot = score(*dot, norm(row), query))
                }
                _ => {
                    for (dots, row) in own.chunks_exact_mut(queries.len()).zip(rows) {
                        dots.iter_mut()
                            .zip(queries)
                            .for_each(|(dot, &query)| *dot = score(*dot, norm(row), query));
                    }
                }
            },
        );
    }
    assert!(dots.is_empty(), "one norm a row");
}

/// The entries of a product of integers, each through `convert`.
fn widened<T>(product: &Entries, convert: impl Fn(I256) -> T) -> Vec<T> {
    match product {
        Entries::I64(entries) => entries.iter().map(|&x| convert(x.into())).collect(),
        Entries::U64(entries) => entries.iter().map(|&x| convert(x.into())).collect(),
        Entries::Wide(entries) => entries.iter().map(|x| convert(x.get())).collect(),
        _ => unreachable!("no product of integers has that type"),
    }
}

/// Gives the place of the first value that is not finite. Subtracting from zero leaves no negative zero.
fn negate<T: Copy + Sub<Output = T>>(values: &mut [T], zero: T, is_finite: fn(T) -> bool) -> Option<usize> {
    values.iter_mut().for_each(|x| *x = zero - *x);
    values.iter().position(|&x| !is_finite(x))
}
