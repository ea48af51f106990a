//! A segment's first stored object, which has all that makes its shares: the domains, the codes, the seed and
//! the rows. It is written once, before any share leaves. `docs/formats.md` lays it out.

use std::{ops::Range, sync::Arc};

use super::{Layout, Placement, SegmentId, SegmentInfo, Span};
use crate::math::{
    code::{Assigner, Code, Masked, Recipient, Seed},
    field::Mat,
    matrix::{Entries, Matrix},
    number::Scale,
};

/// An object has the later version only if it has something to add, so that older coordinators read the rest.
const PLAIN_VERSION: u32 = 1;
const EXTENDED_VERSION: u32 = 2;
const SCALE_WORDS: usize = size_of::<Scale>() / 4;

/// A segment whose rows are being filled in. Only here is a seed drawn, and it is bound to the rows
/// before it can mask anything: one set of masks covers one content.
pub(crate) struct Draft {
    words: Vec<u32>,
    rows: usize,
    cols: usize,
    /// How many of its rows are there so far.
    filled: usize,
    /// Where its scales, and its residues, begin.
    scales_at: usize,
    residues_at: usize,
    /// A bit for each row, or no word while none is removed.
    removed: Vec<u32>,
}

impl Draft {
    pub(crate) fn new(id: SegmentId, placement: &Placement, layout: &Layout, spans: &[Span]) -> Self {
        let (codes, rows, cols) = (&layout.codes, spans.iter().map(Span::len).sum(), layout.cols());
        let mut head = head(id, placement, codes, rows, false);
        head.extend(Seed::random().words());
        head.push(if layout.numbers.has_scales() { (rows * SCALE_WORDS) as u32 } else { 0 });
        let scales_at = head.len();
        let residues_at = (scales_at + head[scales_at - 1] as usize).next_multiple_of(cols);
        let mut words = vec![0; residues_at + codes.len() * rows * cols];
        words[..scales_at].copy_from_slice(&head);
        Self { words, rows, cols, filled: 0, scales_at, residues_at, removed: Vec::new() }
    }

    /// Adds these rows of a change's upload, which are its columns if it is `transposed`.
    pub(crate) fn add_given(
        &mut self,
        layout: &Layout,
        upload: &Matrix,
        transposed: bool,
        rows: Range<usize>,
    ) {
        let (first_row, out) = (self.filled, &mut self.next_residues(rows.len()));
        let scales =
            layout.numbers.encode_rows(upload, transposed, rows, &layout.primes(), layout.native, out);
        self.set_scales(first_row, &scales);
    }

    /// Adds these rows of an old segment, with zeros for those among them that are to be removed.
    pub(crate) fn add_old(&mut self, from: &Segment, rows: Range<usize>, to_remove: &[usize]) {
        let mut start = rows.start;
        for &row in to_remove {
            self.copy(from, start..row);
            self.mark_removed(self.filled);
            (self.filled, start) = (self.filled + 1, row + 1);
        }
        self.copy(from, start..rows.end);
    }

    fn mark_removed(&mut self, row: usize) {
        self.removed.resize(self.rows.div_ceil(32), 0);
        self.removed[row / 32] |= 1 << (row % 32);
    }

    fn copy(&mut self, from: &Segment, rows: Range<usize>) {
        if rows.is_empty() {
            return;
        }
        let cols = self.cols;
        let removed = rows.clone().zip(self.filled..).filter(|&(old, _)| is_marked(&from.removed, old));
        removed.for_each(|(_, row)| self.mark_removed(row));
        self.set_scales(self.filled, from.scales.get(rows.clone()).unwrap_or_default());
        for (out, residues) in self.next_residues(rows.len()).into_iter().zip(&from.residues) {
            out.copy_from_slice(
                residues.view().window(rows.clone(), 0..cols).contiguous().expect("whole rows"),
            );
        }
    }

    /// Where the residues of this many more rows go, for each prime.
    fn next_residues(&mut self, rows: usize) -> Vec<&mut [u32]> {
        let words = self.filled * self.cols..(self.filled + rows) * self.cols;
        self.filled += rows;
        let by_prime = self.words[self.residues_at..].chunks_exact_mut(self.rows * self.cols);
        by_prime.map(|residues| &mut residues[words.clone()]).collect()
    }

    fn set_scales(&mut self, first_row: usize, scales: &[Scale]) {
        let words: &[u32] = bytemuck::cast_slice(scales);
        if !words.is_empty() {
            self.words[self.scales_at + first_row * SCALE_WORDS..][..words.len()].copy_from_slice(words);
        }
    }

    /// The object to store. [`Segment::open`] takes it from there.
    pub(crate) fn finish(mut self) -> Matrix {
        assert_eq!(self.filled, self.rows);
        if !self.removed.is_empty() {
            self.words[0] = EXTENDED_VERSION;
            self.removed.resize(self.removed.len().next_multiple_of(self.cols), 0);
            self.words.reserve_exact(self.removed.len());
            self.words.append(&mut self.removed);
        }
        Matrix::from_entries(self.words.len() / self.cols, self.cols, Entries::U32(self.words))
    }
}

/// A stored segment, which can make each domain's share again, byte for byte.
pub(crate) struct Segment {
    pub(super) head: Head,
    seed: Seed,
    pub(super) scales: Vec<Scale>,
    /// For each prime.
    pub(super) residues: Vec<Mat>,
    /// A bit for each row, or no word if none is removed.
    pub(super) removed: Vec<u32>,
}

impl Segment {
    /// `None` unless it is the segment with this id, under this placement.
    pub(crate) fn open(object: Matrix, id: SegmentId, placement: &Placement) -> Option<Self> {
        let (height, cols) = (object.rows(), object.cols());
        let Entries::U32(words) = object.into_entries() else { return None };
        let mut reader = Reader(&words);
        let head = Head::read(&mut reader, id, placement)?;
        let seed = Seed::from_words(reader.take(Seed::WORDS)?.try_into().ok()?);
        let scales = reader.scales(head.rows)?;
        let first = (words.len() - reader.0.len()).div_ceil(cols);
        let marks = if head.is_extended { head.rows.div_ceil(32) } else { 0 };
        let end = first + head.codes.len() * head.rows;
        if height != end + marks.div_ceil(cols) {
            return None;
        }
        let removed = words[end * cols..][..marks].to_vec();
        let whole = Mat::new(words, height, cols);
        let window =
            |prime: usize| whole.window(first + prime * head.rows..first + (prime + 1) * head.rows, 0..cols);
        Some(Self { residues: (0..head.codes.len()).map(window).collect(), head, seed, scales, removed })
    }

    pub(crate) fn rows(&self) -> usize {
        self.head.rows
    }

    /// What a version records of it, given the sizes of its two objects.
    pub(crate) fn info(&self, stored_rows: usize, sketch_words: usize, storage_key: String) -> SegmentInfo {
        let removed = self.removed.iter().map(|bits| bits.count_ones() as usize).sum();
        SegmentInfo { id: self.head.id, rows: self.rows(), stored_rows, sketch_words, storage_key, removed }
    }

    /// Each prime has a stream of its own.
    pub(super) fn masked(&self, prime: usize) -> Masked {
        Masked::from_seed(
            self.head.codes[prime].clone(),
            self.residues[prime].clone(),
            &self.seed,
            prime as u64,
        )
    }

    /// For sending one prime's shares. Each domain's point is the one stored with the seed, and
    /// `replicas` gives the workers of the domain that has a point.
    pub(crate) fn assigner<R>(&self, prime: usize, mut replicas: impl FnMut(usize) -> Vec<R>) -> Assigner<R> {
        let recipient = |(point, domain): (usize, &String)| Recipient {
            domain: domain.as_str().into(),
            replicas: replicas(point),
            point: Some(point),
            parts: Vec::new(),
        };
        self.masked(prime).assign_to(self.head.placement.domains.iter().enumerate().map(recipient).collect())
    }
}

/// What both objects start with.
pub(super) struct Head {
    pub is_extended: bool,
    pub id: SegmentId,
    pub placement: Placement,
    pub codes: Vec<Arc<Code>>,
    pub rows: usize,
}

/// The segment's id and domains.
fn identity(id: SegmentId, placement: &Placement) -> Vec<u32> {
    assert_eq!(id.placement, placement.id);
    let mut words = bytemuck::cast::<_, [u32; 4]>([id.placement, id.serial]).to_vec();
    words.push(placement.domains.len() as u32);
    for domain in &placement.domains {
        put_list(&mut words, &Vec::from_iter(domain.chars().map(u32::from)));
    }
    words
}

pub(super) fn head(
    id: SegmentId,
    placement: &Placement,
    codes: &[Arc<Code>],
    rows: usize,
    is_extended: bool,
) -> Vec<u32> {
    let mut words = vec![if is_extended { EXTENDED_VERSION } else { PLAIN_VERSION }];
    words.extend(identity(id, placement));
    words.extend([rows as u32, codes.len() as u32]);
    codes.iter().for_each(|code| put_list(&mut words, &code.to_words()));
    words
}

impl Head {
    pub(super) fn read(reader: &mut Reader<'_>, id: SegmentId, placement: &Placement) -> Option<Self> {
        let version = reader
            .take(1)
            .map(|words| words[0])
            .filter(|own| [PLAIN_VERSION, EXTENDED_VERSION].contains(own))?;
        let identity = (id.placement == placement.id).then(|| identity(id, placement))?;
        reader.take(identity.len()).filter(|stored| *stored == identity)?;
        let rows = reader.number().filter(|&rows| rows > 0)?;
        let primes = reader.number().filter(|&primes| primes > 0)?;
        let codes: Vec<_> = (0..primes).map(|_| Code::from_words(reader.list()?)).collect::<Option<_>>()?;
        let fit = codes.iter().all(|code| code.workers() == placement.domains.len());
        fit.then(|| Self {
            is_extended: version == EXTENDED_VERSION,
            id,
            placement: placement.clone(),
            codes,
            rows,
        })
    }
}

pub(super) fn is_marked(bits: &[u32], row: usize) -> bool {
    bits.get(row / 32).is_some_and(|word| word >> (row % 32) & 1 == 1)
}

pub(super) fn put_list(words: &mut Vec<u32>, list: &[u32]) {
    words.push(list.len() as u32);
    words.extend(list);
}

pub(super) struct Reader<'a>(pub &'a [u32]);

impl<'a> Reader<'a> {
    pub(super) fn take(&mut self, count: usize) -> Option<&'a [u32]> {
        self.0.split_off(..count)
    }

    fn number(&mut self) -> Option<usize> {
        Some(self.take(1)?[0] as usize)
    }

    pub(super) fn list(&mut self) -> Option<&'a [u32]> {
        let len = self.number()?;
        self.take(len)
    }

    /// One for each row, or none.
    pub(super) fn scales(&mut self, rows: usize) -> Option<Vec<Scale>> {
        let words = self.list().filter(|words| [0, rows * SCALE_WORDS].contains(&words.len()))?;
        Some(bytemuck::cast_slice(words).to_vec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::code::Side;

    const ID: SegmentId = SegmentId { placement: 10, serial: 20 };

    /// The stored object, and then each prime's shares by point. `tests/golden/segment.py` made them.
    fn golden() -> (Vec<u32>, Vec<Vec<u32>>) {
        let text = std::fs::read_to_string("tests/golden/segment.txt").unwrap();
        let mut lines = text.lines().map(|line| line.split(' ').map(|word| word.parse().unwrap()).collect());
        (lines.next().unwrap(), lines.collect())
    }

    fn open(words: Vec<u32>, domains: [&str; 5]) -> Option<Segment> {
        let object = Matrix::from_entries(words.len() / 3, 3, Entries::U32(words));
        Segment::open(object, ID, &Placement { id: ID.placement, domains: domains.map(String::from).into() })
    }

    /// A repair by any later release must send what the first placing did.
    #[test]
    fn a_stored_segment_gives_the_same_shares_for_ever() {
        let (words, expected) = golden();
        let segment = open(words, ["north", "south", "west", "öst", "x"]).unwrap();
        let mut shares = Vec::new();
        for prime in 0..2 {
            let mut assigner = segment.assigner(prime, |_| vec![()]);
            for point in 0..5 {
                let mut share = vec![0; 6];
                assigner.assign(point).unwrap().request(0, 0..2).write(Side::Left, 0..2, &mut share).unwrap();
                shares.push(share);
            }
        }
        assert_eq!(shares, expected);
    }

    #[test]
    fn a_segment_opens_under_no_other_domains_and_in_no_other_length() {
        let (words, _) = golden();
        assert!(open(words.clone(), ["south", "north", "west", "öst", "x"]).is_none());
        for len in (3..words.len()).step_by(3) {
            assert!(open(words[..len].to_vec(), ["north", "south", "west", "öst", "x"]).is_none(), "{len}");
        }
    }
}
