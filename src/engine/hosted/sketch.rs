//! A segment's second stored object, which has all that a query needs: what verifies a product without A, and
//! what the coordinator keeps of each row. `docs/formats.md` lays it out.

use std::{ops::Range, sync::Arc};

use super::{
    Layout, Placement, Segment, SegmentInfo,
    segment::{Head, Reader, head, is_marked, put_list},
};
use crate::math::{
    code::{Code, Sketch},
    matrix::{Entries, Matrix},
    number::{RunScales, Scale},
};

/// What a query needs of one segment, or of several in a row.
pub(crate) struct RunSketch {
    /// For each prime.
    pub(super) forward: Vec<Arc<Sketch>>,
    /// The same for the transpose, if the matrix is transposable.
    pub(super) transposed: Vec<Arc<Sketch>>,
    pub(super) rows: RowFacts,
}

/// What the coordinator keeps of the rows of consecutive segments. It follows the data, and is as secret.
#[derive(Clone)]
pub(crate) struct RowFacts(Vec<Arc<SegmentFacts>>);

struct SegmentFacts {
    height: usize,
    scales: Arc<[Scale]>,
    largest_scale: Option<Scale>,
    /// A bit for each row, or no word if none is removed.
    removed: Vec<u32>,
    norms: Vec<u32>,
    longest_column_squared: f64,
}

impl Segment {
    /// The second object to store. [`RunSketch::open`] takes it from there. If the matrix is transposable and the
    /// placement has another segment, `sibling` must be the sketch of one.
    pub(crate) fn draw_sketch(&self, layout: &Layout, sibling: Option<&RunSketch>) -> Matrix {
        let Head { id, placement, codes, rows, .. } = &self.head;
        let (numbers, primes) = (&layout.numbers, layout.primes());
        let residues =
            Vec::from_iter(self.residues.iter().map(|mat| mat.view().contiguous().expect("whole rows")));
        let norms = numbers.row_norms(&primes, &residues, &self.scales);
        let is_extended = !self.removed.is_empty() || !norms.is_empty() || numbers.is_transposable();

        let mut words = head(*id, placement, codes, *rows, is_extended);
        put_list(&mut words, bytemuck::cast_slice(&self.scales));
        let mut transposed = Vec::new();
        for prime in 0..codes.len() {
            let masked = self.masked(prime);
            words.extend(Sketch::draw(&masked));
            if numbers.is_transposable() {
                transposed
                    .extend(Sketch::draw_transposed(&masked, sibling.map(|other| &*other.transposed[prime])));
            }
        }
        if is_extended {
            put_list(&mut words, &self.removed);
            put_list(&mut words, &norms);
            put_list(
                &mut words,
                bytemuck::cast_slice(numbers.longest_column_squared(&primes, &residues).as_slice()),
            );
            words.extend(transposed);
        }
        Matrix::from_entries(1, words.len(), Entries::U32(words))
    }
}

impl RunSketch {
    /// `None` unless it is that of this segment, under this placement, of a matrix with this layout.
    pub(crate) fn open(
        object: &Matrix,
        info: &SegmentInfo,
        placement: &Placement,
        layout: &Layout,
    ) -> Option<Self> {
        let (numbers, cols, height) = (&layout.numbers, layout.cols(), info.rows);
        let Entries::U32(words) = object.entries() else { return None };
        let mut reader = Reader(words);
        let head = Head::read(&mut reader, info.id, placement)?;
        if head.rows != height
            || !head
                .codes
                .iter()
                .map(|code| code.to_words())
                .eq(layout.codes.iter().map(|code| code.to_words()))
        {
            return None;
        }
        let scales = reader.scales(height)?;
        let read = |code: Arc<Code>| {
            let words = reader.take(Sketch::words(&code, height, cols))?;
            Some(Arc::new(Sketch::from_words(code, height, cols, words)))
        };
        let forward = head.codes.into_iter().map(read).collect::<Option<_>>()?;

        let mut list = || if head.is_extended { reader.list() } else { Some(&[][..]) };
        let removed = list().filter(|bits| [0, height.div_ceil(32)].contains(&bits.len()))?.to_vec();
        let norms = list().filter(|norms| norms.len() == height * numbers.norm_words())?.to_vec();
        let longest_column_squared = match (list()?, numbers.is_transposable() && numbers.has_scales()) {
            (&[low, high], true) => bytemuck::cast([low, high]),
            ([], false) => 0.0,
            _ => return None,
        };
        let read = |code: &Arc<Code>| {
            let words = reader.take(Sketch::transposed_words(code, height, cols))?;
            Some(Arc::new(Sketch::from_transposed_words(code.clone(), height, cols, words)))
        };
        let transposed = layout.transposed_codes.iter().map(read).collect::<Option<_>>()?;
        let largest_scale = Scale::largest(&scales);
        let facts = SegmentFacts {
            height,
            scales: scales.into(),
            largest_scale,
            removed,
            norms,
            longest_column_squared,
        };
        reader.0.is_empty().then(|| Self { forward, transposed, rows: RowFacts(vec![Arc::new(facts)]) })
    }

    /// That of these consecutive ones together. `None` if they are not of one placement.
    pub(crate) fn join(parts: &[Arc<Self>]) -> Option<Self> {
        let join = |side: fn(&Self) -> &[Arc<Sketch>]| {
            let for_prime =
                |prime: usize| Sketch::join(&Vec::from_iter(parts.iter().map(|part| &*side(part)[prime])));
            (0..side(&parts[0]).len()).map(|prime| for_prime(prime).map(Arc::new)).collect::<Option<_>>()
        };
        let rows = RowFacts::join(parts.iter().map(|part| &part.rows));
        Some(Self { forward: join(|part| &part.forward)?, transposed: join(|part| &part.transposed)?, rows })
    }
}

impl RowFacts {
    pub(super) fn join<'a>(parts: impl Iterator<Item = &'a Self>) -> Self {
        Self(parts.flat_map(|part| part.0.iter().cloned()).collect())
    }

    pub(crate) fn height(&self) -> usize {
        self.0.iter().map(|segment| segment.height).sum()
    }

    pub(super) fn scales(&self) -> Vec<Arc<[Scale]>> {
        self.0.iter().map(|segment| segment.scales.clone()).collect()
    }

    pub(crate) fn largest_scale(&self) -> Option<Scale> {
        self.0.iter().filter_map(|segment| segment.largest_scale).max()
    }

    /// `rows` says where these lie in the matrix.
    pub(super) fn run_scales(&self, rows: Range<usize>) -> RunScales {
        let longest_column_squared = self.0.iter().map(|segment| segment.longest_column_squared).sum();
        RunScales { rows, scales: self.scales(), longest_column_squared }
    }

    /// Each segment's, as a search keeps them.
    pub(crate) fn norms(&self) -> Vec<&[u32]> {
        self.0.iter().map(|segment| &segment.norms[..]).collect()
    }

    /// For each row, whether a search may give it: it is not removed, and is `among` those asked for, which must all
    /// exist. `None` if that is every row.
    pub(crate) fn findable(&self, among: Option<&[usize]>) -> Option<Vec<bool>> {
        if among.is_none() && self.0.iter().all(|segment| segment.removed.is_empty()) {
            return None;
        }
        let mut findable = vec![among.is_none(); self.height()];
        among.into_iter().flatten().for_each(|&row| findable[row] = true);
        let mut rest = &mut findable[..];
        for SegmentFacts { height, removed, .. } in self.0.iter().map(|segment| &**segment) {
            let own = rest.split_off_mut(..*height).expect("the heights add up");
            for (word, _) in removed.iter().enumerate().filter(|&(_, &bits)| bits != 0) {
                (32 * word..(32 * word + 32).min(*height))
                    .for_each(|row| own[row] &= !is_marked(removed, row));
            }
        }
        Some(findable)
    }
}
