//! A segment's two stored objects, version 1. `docs/formats.md` lays them out.
//!
//! The first has all that makes its shares: the domains, the codes, the seed and the rows. It is
//! written once, before any share leaves. The second has all that a query needs.

use std::{ops::Range, sync::Arc};

use super::{Layout, Placement, SegmentId, SegmentInfo, Span};
use crate::math::{
    code::{Assigner, Code, Masked, Recipient, Seed, Sketch},
    field::Mat,
    matrix::{Entries, Matrix},
    number::Scale,
};

const FORMAT_VERSION: u32 = 1;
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
}

impl Draft {
    pub(crate) fn new(id: SegmentId, placement: &Placement, layout: &Layout, spans: &[Span]) -> Self {
        let (codes, rows, cols) = (&layout.codes, spans.iter().map(Span::len).sum(), layout.cols());
        let mut head = head(id, placement, codes, rows);
        head.extend(Seed::random().words());
        head.push(if layout.numbers.has_scales() { (rows * SCALE_WORDS) as u32 } else { 0 });
        let scales_at = head.len();
        let residues_at = (scales_at + head[scales_at - 1] as usize).next_multiple_of(cols);
        let mut words = vec![0; residues_at + codes.len() * rows * cols];
        words[..scales_at].copy_from_slice(&head);
        Self { words, rows, cols, filled: 0, scales_at, residues_at }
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

    pub(crate) fn add_old(&mut self, from: &Segment, rows: Range<usize>) {
        let cols = self.cols;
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
    pub(crate) fn finish(self) -> Matrix {
        assert_eq!(self.filled, self.rows);
        Matrix::from_entries(self.words.len() / self.cols, self.cols, Entries::U32(self.words))
    }
}

/// A stored segment, which can make each domain's share again, byte for byte.
pub(crate) struct Segment {
    head: Head,
    seed: Seed,
    scales: Vec<Scale>,
    /// For each prime.
    residues: Vec<Mat>,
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
        if height - first != head.codes.len() * head.rows {
            return None;
        }
        let whole = Mat::new(words, height, cols);
        let window =
            |prime: usize| whole.window(first + prime * head.rows..first + (prime + 1) * head.rows, 0..cols);
        Some(Self { residues: (0..head.codes.len()).map(window).collect(), head, seed, scales })
    }

    pub(crate) fn rows(&self) -> usize {
        self.head.rows
    }

    /// Each prime has a stream of its own.
    fn masked(&self, prime: usize) -> Masked {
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
        };
        self.masked(prime).assign_to(self.head.placement.domains.iter().enumerate().map(recipient).collect())
    }

    /// The second object to store. [`SegmentSketch::open`] takes it from there.
    pub(crate) fn draw_sketch(&self) -> Matrix {
        let Head { id, placement, codes, rows } = &self.head;
        let mut words = head(*id, placement, codes, *rows);
        put_list(&mut words, bytemuck::cast_slice(&self.scales));
        (0..codes.len()).for_each(|prime| words.extend(Sketch::draw(&self.masked(prime))));
        Matrix::from_entries(1, words.len(), Entries::U32(words))
    }
}

/// What a query needs of one segment.
pub(crate) struct SegmentSketch {
    pub(super) scales: Arc<[Scale]>,
    pub(super) largest_scale: Option<Scale>,
    /// For each prime.
    pub(super) sketches: Vec<Arc<Sketch>>,
}

impl SegmentSketch {
    /// `None` unless it is that of this segment, under this placement, of a matrix with this layout.
    pub(crate) fn open(
        object: &Matrix,
        info: &SegmentInfo,
        placement: &Placement,
        layout: &Layout,
    ) -> Option<Self> {
        let (codes, cols) = (&layout.codes, layout.cols());
        let Entries::U32(words) = object.entries() else { return None };
        let mut reader = Reader(words);
        let head = Head::read(&mut reader, info.id, placement)?;
        if head.rows != info.rows
            || !head.codes.iter().map(|code| code.to_words()).eq(codes.iter().map(|code| code.to_words()))
        {
            return None;
        }
        let scales = reader.scales(head.rows)?;
        let read = |code: Arc<Code>| {
            let words = reader.take(Sketch::words(&code, head.rows, cols))?;
            Some(Arc::new(Sketch::from_words(code, head.rows, cols, words)))
        };
        let sketches = head.codes.into_iter().map(read).collect::<Option<_>>()?;
        reader.0.is_empty().then(|| Self {
            largest_scale: Scale::largest(&scales),
            scales: scales.into(),
            sketches,
        })
    }
}

/// What both objects start with.
struct Head {
    id: SegmentId,
    placement: Placement,
    codes: Vec<Arc<Code>>,
    rows: usize,
}

/// The version, and the segment's id and domains.
fn identity(id: SegmentId, placement: &Placement) -> Vec<u32> {
    assert_eq!(id.placement, placement.id);
    let mut words = vec![FORMAT_VERSION];
    words.extend(bytemuck::cast::<_, [u32; 4]>([id.placement, id.serial]));
    words.push(placement.domains.len() as u32);
    for domain in &placement.domains {
        put_list(&mut words, &Vec::from_iter(domain.chars().map(u32::from)));
    }
    words
}

fn head(id: SegmentId, placement: &Placement, codes: &[Arc<Code>], rows: usize) -> Vec<u32> {
    let mut words = identity(id, placement);
    words.extend([rows as u32, codes.len() as u32]);
    codes.iter().for_each(|code| put_list(&mut words, &code.to_words()));
    words
}

impl Head {
    fn read(reader: &mut Reader<'_>, id: SegmentId, placement: &Placement) -> Option<Self> {
        let identity = (id.placement == placement.id).then(|| identity(id, placement))?;
        reader.take(identity.len()).filter(|stored| *stored == identity)?;
        let rows = reader.number().filter(|&rows| rows > 0)?;
        let primes = reader.number().filter(|&primes| primes > 0)?;
        let codes: Vec<_> = (0..primes).map(|_| Code::from_words(reader.list()?)).collect::<Option<_>>()?;
        let fit = codes.iter().all(|code| code.workers() == placement.domains.len());
        fit.then(|| Self { id, placement: placement.clone(), codes, rows })
    }
}

fn put_list(words: &mut Vec<u32>, list: &[u32]) {
    words.push(list.len() as u32);
    words.extend(list);
}

struct Reader<'a>(&'a [u32]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u32]> {
        self.0.split_off(..count)
    }

    fn number(&mut self) -> Option<usize> {
        Some(self.take(1)?[0] as usize)
    }

    fn list(&mut self) -> Option<&'a [u32]> {
        let len = self.number()?;
        self.take(len)
    }

    /// One for each row, or none.
    fn scales(&mut self, rows: usize) -> Option<Vec<Scale>> {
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
