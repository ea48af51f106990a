//! Small dense linear algebra over any [`Field`].

use std::ops::ControlFlow;

use super::Field;

/// Pivots that are cleared from the other rows together, so that their sum is reduced once.
const PANEL: usize = 24;

/// Brings `rows` to reduced echelon form, up to the order of the rows, with pivots among the first
/// `columns` columns. Returns each row's pivot; a row without one is zero in all those columns.
pub(crate) fn reduce_rows<F: Field>(
    field: &F,
    rows: &mut [Vec<F::Element>],
    columns: usize,
) -> Vec<Option<usize>> {
    let mut pivots = Vec::with_capacity(rows.len());
    let mut spare = rows.first().cloned().unwrap_or_default();
    for start in (0..rows.len()).step_by(PANEL) {
        let (above, rest) = rows.split_at_mut(start);
        let (panel, below) = rest.split_at_mut(PANEL.min(rest.len()));
        pivots.extend((0..panel.len()).map(|i| {
            let column = panel[i][..columns].iter().position(|&x| x != field.zero())?;
            pivot(field, panel, i, column);
            Some(column)
        }));
        let pivot_rows = || panel.iter().zip(&pivots[start..]).filter_map(|(row, &at)| Some((row, at?)));
        for row in above.iter_mut().chain(below) {
            let (weights, sources): (Vec<_>, Vec<_>) = pivot_rows()
                .map(|(source, column)| (field.sub(field.zero(), row[column]), source.as_slice()))
                .chain([(field.one(), row.as_slice())])
                .unzip();
            field.combine(&weights, &sources, &mut spare);
            std::mem::swap(row, &mut spare);
        }
    }
    pivots
}

/// Scales `rows[row]` to one in `column`, where it is not zero, and clears that column elsewhere.
pub(crate) fn pivot<F: Field>(field: &F, rows: &mut [Vec<F::Element>], row: usize, column: usize) {
    let mut spare = std::mem::take(&mut rows[row]);
    let scale = field.inv(spare[column]);
    let unit: Vec<_> = spare.iter().map(|&x| field.mul(scale, x)).collect();
    for other in rows.iter_mut().filter(|other| other.get(column).is_some_and(|&x| x != field.zero())) {
        let weights = [field.one(), field.sub(field.zero(), other[column])];
        field.combine(&weights, &[other, &unit], &mut spare);
        std::mem::swap(other, &mut spare);
    }
    rows[row] = unit;
}

/// Calls `visit` with every set of at most `size` of the vectors in which the last is a combination
/// of the others, and those are independent. Every dependent set of that size starts with one of
/// them. Sets with a common start share its elimination.
pub(crate) fn dependent_sets<F: Field>(
    field: &F,
    vectors: &[Vec<F::Element>],
    size: usize,
    visit: impl FnMut(&[usize]) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let Some(first) = vectors.first().filter(|_| size > 0) else { return ControlFlow::Continue(()) };
    let mut walk = Walk { field, count: vectors.len(), chosen: Vec::new(), visit };
    walk.extend(&vectors.concat(), first.len(), &mut vec![Vec::new(); size - 1])
}

struct Walk<'a, F, V> {
    field: &'a F,
    count: usize,
    chosen: Vec<usize>,
    visit: V,
}

impl<F: Field, V: FnMut(&[usize]) -> ControlFlow<()>> Walk<'_, F, V> {
    /// `rest` holds the vectors after the last chosen one, modulo the span of the chosen, with
    /// `width` coordinates each. There is one of `buffers` for each level still to descend.
    fn extend(
        &mut self,
        rest: &[F::Element],
        width: usize,
        buffers: &mut [Vec<F::Element>],
    ) -> ControlFlow<()> {
        let field = self.field;
        let first = self.chosen.last().map_or(0, |last| last + 1);
        for index in first..self.count {
            let (vector, later) = rest[(index - first) * width..].split_at(width);
            self.chosen.push(index);
            match (vector.iter().position(|&x| x != field.zero()), buffers.split_first_mut()) {
                (None, _) => (self.visit)(&self.chosen)?,
                (Some(lead), Some((reduced, deeper))) => {
                    reduced.clear();
                    for other in later.chunks_exact(width) {
                        // Cross-multiplying only rescales `other`, and saves an inverse.
                        reduced.extend((0..width).filter(|&i| i != lead).map(|i| {
                            field.sub(field.mul(other[i], vector[lead]), field.mul(vector[i], other[lead]))
                        }));
                    }
                    self.extend(reduced, width - 1, deeper)?;
                }
                (Some(_), None) => {}
            }
            self.chosen.pop();
        }
        ControlFlow::Continue(())
    }
}
