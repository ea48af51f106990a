//! The rule that a trust domain gets at most one point of a masking, held by types.
//!
//! A share's words come only from a [`ShareRequest`], which names the replica to send them to. Only
//! an [`Assignment`] makes one, for a replica of its own domain. Only an [`Assigner`] makes that,
//! and uses up the domain to do so. And making an assigner consumes the masked operands, which
//! cannot be cloned. A [`ReusedLeft`] outlives its assigners, so it keeps each domain's point itself.

use std::{
    collections::HashSet,
    ops::Range,
    sync::{Arc, Weak},
};

use super::{
    LeftId, Masked, Masking, ReusedLeft, Side, StackPart, masking::Left, running::RunningProduct,
    stack::Stack,
};
use crate::math::field::{Modulus, Shape, add_scaled};

/// A domain that may be given a share, and its replicas `R`.
#[derive(Clone)]
pub(crate) struct Recipient<R> {
    pub domain: Arc<str>,
    pub replicas: Vec<R>,
    /// Where A is hosted, the point that was fixed for this domain.
    pub point: Option<usize>,
    /// For a query: who holds which of its segments. Each segment is in one part.
    pub parts: Vec<StackPart>,
}

pub(crate) struct Assigner<R> {
    /// The sides that travel, left and right. They live as long as this does.
    sides: [Option<Arc<Masked>>; 2],
    /// The domains that hold no share, most preferred first.
    unassigned: Vec<Recipient<R>>,
    reused: Option<Arc<ReusedLeft>>,
    running: Option<Arc<RunningProduct>>,
    stack: Option<Stack>,
}

impl Masking {
    /// Gives back the masking, which can then only decode and verify.
    pub(crate) fn assign_to<R>(self, recipients: Vec<Recipient<R>>) -> (Arc<Self>, Assigner<R>) {
        let (left, stack) = match &self.left {
            Left::Sent(left) => (Some(left.clone()), None),
            Left::Hosted(sketch) => (None, Some(sketch.stack.clone())),
        };
        let assigner = Assigner {
            stack,
            reused: self.reused.clone(),
            running: self.running.clone(),
            ..Assigner::new([left, Some(self.right.clone())], recipients)
        };
        (Arc::new(self), assigner)
    }
}

impl Masked {
    /// For sending a left operand alone, to be kept.
    pub(crate) fn assign_to<R>(self, recipients: Vec<Recipient<R>>) -> Assigner<R> {
        assert_eq!(self.side, Side::Left);
        Assigner::new([Some(Arc::new(self)), None], recipients)
    }
}

impl<R> Assigner<R> {
    fn new(sides: [Option<Arc<Masked>>; 2], mut unassigned: Vec<Recipient<R>>) -> Self {
        // One side travels alone just when A is hosted, and then every point is fixed.
        let is_hosted = sides.iter().any(Option::is_none);
        assert!(unassigned.iter().all(|recipient| recipient.point.is_some() == is_hosted));
        let mut seen = HashSet::new();
        unassigned.retain(|recipient| seen.insert(recipient.domain.clone()));
        Self { sides, unassigned, reused: None, running: None, stack: None }
    }

    /// `None` when no domain is left that may have this point. A point may go to several domains:
    /// T of them still see at most T points.
    pub(crate) fn assign(&mut self, point: usize) -> Option<Arc<Assignment<R>>> {
        let next = self.unassigned.iter().position(|other| {
            other.point.is_none_or(|fixed| fixed == point)
                && self.reused.as_ref().is_none_or(|left| left.bind(&other.domain, point))
        })?;
        let Recipient { domain, replicas, parts, .. } = self.unassigned.remove(next);
        let [left, right] = self.sides.each_ref().map(|side| side.as_deref().map(Masked::share_size));
        let (rows, inner) = left.or(right.map(|(inner, _)| (0, inner))).expect("one side travels");
        let travelling = || self.sides.iter().flatten();
        Some(Arc::new(Assignment {
            point,
            domain,
            replicas,
            prime: travelling().next()?.code.prime(),
            terms: travelling().map(|side| side.terms()).max()?,
            shape: Shape { rows, inner, cols: right.map_or(0, |(_, cols)| cols) },
            sides: self.sides.each_ref().map(|side| side.as_ref().map(Arc::downgrade).unwrap_or_default()),
            reused: self.reused.as_ref().map(|left| LeftId(Arc::downgrade(left))),
            running: self.running.as_ref().map(|sum| (Arc::downgrade(sum), sum.vectors().cols())),
            stack: self.stack.clone(),
            parts,
        }))
    }
}

/// Leave to send one point's share to one domain's replicas.
pub(crate) struct Assignment<R> {
    point: usize,
    domain: Arc<str>,
    replicas: Vec<R>,
    prime: Modulus,
    terms: usize,
    shape: Shape,
    /// Held weakly, so that no stuck connection can keep masks alive.
    sides: [Weak<Masked>; 2],
    reused: Option<LeftId>,
    /// Where the answer is decoded on arrival: into what, and the width of its digest.
    running: Option<(Weak<RunningProduct>, usize)>,
    /// Where the workers hold A.
    stack: Option<Stack>,
    parts: Vec<StackPart>,
}

impl<R> Assignment<R> {
    pub(crate) fn point(&self) -> usize {
        self.point
    }

    pub(crate) fn domain(&self) -> &Arc<str> {
        &self.domain
    }

    pub(crate) fn replicas(&self) -> &[R] {
        &self.replicas
    }

    /// The sizes of what travels: no rows without the left side, and no columns without the right.
    pub(crate) fn shape(&self) -> Shape {
        self.shape
    }

    /// The width of what comes back to the engine: the answer, or its digest.
    pub(crate) fn reply_cols(&self) -> usize {
        self.running.as_ref().map_or(self.shape.cols, |&(_, cols)| cols)
    }

    /// Set where other assignments to this domain have the same left side.
    pub(crate) fn reused_left(&self) -> Option<&LeftId> {
        self.reused.as_ref()
    }

    /// The right side and these rows of the left, for the replica at this place in the list.
    pub(crate) fn request(self: &Arc<Self>, replica: usize, rows: Range<usize>) -> ShareRequest<R> {
        assert!(replica < self.replicas.len() && rows.end <= self.shape.rows);
        ShareRequest { assignment: self.clone(), replica, rows, part: None }
    }

    /// None unless it is for a query.
    pub(crate) fn parts(&self) -> &[StackPart] {
        &self.parts
    }

    /// What one of the [parts](Self::parts) is multiplied by, for the replica at this place in the list.
    pub(crate) fn request_part(self: &Arc<Self>, replica: usize, part: usize) -> ShareRequest<R> {
        assert!(self.parts[part].replicas.contains(&replica));
        ShareRequest { assignment: self.clone(), replica, rows: 0..0, part: Some(part) }
    }

    /// Puts one part's answer into the domain's, which starts empty.
    pub(crate) fn add_answer(&self, part: usize, words: &[u32], answer: &mut Vec<u32>) {
        let (stack, cols) = (self.stack.as_ref().expect("only a query has parts"), self.shape.cols);
        if stack.is_transposed {
            answer.resize(words.len(), 0);
            return add_scaled(self.prime, 1, words, answer);
        }
        answer.resize(stack.height() * cols, 0);
        let mut rest = words;
        for rows in stack.rows_of(&self.parts[part]) {
            let own = rest.split_off(..rows.len() * cols).expect("an answer has its request's length");
            answer[rows.start * cols..rows.end * cols].copy_from_slice(own);
        }
    }
}

/// The masks are gone, because no answer is needed any more.
#[derive(Debug)]
pub(crate) struct Withdrawn;

/// A share, or a part of one, and the replica that it is for.
#[derive(Clone)]
pub(crate) struct ShareRequest<R> {
    assignment: Arc<Assignment<R>>,
    replica: usize,
    rows: Range<usize>,
    /// For a query, its place among the assignment's parts.
    part: Option<usize>,
}

impl<R> ShareRequest<R> {
    fn stack(&self) -> Option<(&Stack, &StackPart)> {
        Some((self.assignment.stack.as_ref()?, &self.assignment.parts[self.part?]))
    }

    /// For a query: the places in its stack of the segments to multiply, in order.
    pub(crate) fn segments(&self) -> &[usize] {
        self.stack().map_or(&[], |(_, part)| &part.segments)
    }

    /// Whether it is a query that multiplies by the transpose of those.
    pub(crate) fn is_transposed(&self) -> bool {
        self.stack().is_some_and(|(stack, _)| stack.is_transposed)
    }

    /// The rows of its answer.
    pub(crate) fn answer_rows(&self) -> usize {
        match self.stack() {
            Some((stack, _)) if stack.is_transposed => stack.width,
            Some((stack, part)) => stack.rows_of(part).map(|rows| rows.len()).sum(),
            None => self.rows.len(),
        }
    }

    pub(crate) fn replica(&self) -> &R {
        &self.assignment.replicas[self.replica]
    }

    pub(crate) fn point(&self) -> usize {
        self.assignment.point
    }

    pub(crate) fn prime(&self) -> Modulus {
        self.assignment.prime
    }

    /// The most blocks and masks that go into one word, which tells the cost of writing it.
    pub(crate) fn terms(&self) -> usize {
        self.assignment.terms
    }

    /// As [`Assignment::shape`], for this part.
    pub(crate) fn shape(&self) -> Shape {
        let shape = Shape { rows: self.rows.len(), ..self.assignment.shape };
        match self.stack().filter(|(stack, _)| stack.is_transposed) {
            Some((stack, part)) => Shape { inner: stack.rows_of(part).map(|rows| rows.len()).sum(), ..shape },
            None => shape,
        }
    }

    /// Two requests to one replica for which this is equal have the same left side.
    pub(crate) fn reused_left(&self) -> Option<(LeftId, Range<usize>)> {
        Some((self.assignment.reused.clone()?, self.rows.clone()))
    }

    /// Whether the answer is to go through [`Self::decode`], and only its digest be reported.
    pub(crate) fn decodes_on_arrival(&self) -> bool {
        self.assignment.running.is_some()
    }

    /// Takes these rows of this request's answer, which are residues, and gives their digest.
    pub(crate) fn decode(&self, rows: Range<usize>, residues: &[u32]) -> Result<Vec<u32>, Withdrawn> {
        assert!(rows.end <= self.rows.len());
        let (running, _) = self.assignment.running.as_ref().expect("it decodes on arrival");
        let rows = self.rows.start + rows.start..self.rows.start + rows.end;
        Ok(running.upgrade().ok_or(Withdrawn)?.add(self.assignment.point, rows, residues))
    }

    /// Fills `out` with these rows of one side of this request, row-major.
    pub(crate) fn write(&self, side: Side, rows: Range<usize>, mut out: &mut [u32]) -> Result<(), Withdrawn> {
        if out.is_empty() {
            return Ok(());
        }
        let first = if side == Side::Left { self.rows.start } else { 0 };
        let masked = self.assignment.sides[side as usize].upgrade().ok_or(Withdrawn)?;
        let Some((stack, part)) = self.stack().filter(|(stack, _)| stack.is_transposed) else {
            masked.write(self.assignment.point, first + rows.start..first + rows.end, out);
            return Ok(());
        };
        // The request has only the rows that its own segments meet.
        let mut passed = 0;
        for own in stack.rows_of(part) {
            let within = |row: usize| own.start + row.saturating_sub(passed).min(own.len());
            let wanted = within(rows.start)..within(rows.end);
            let words = out
                .split_off_mut(..wanted.len() * self.assignment.shape.cols)
                .expect("it has room for the rows");
            masked.write(self.assignment.point, wanted, words);
            passed += own.len();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::{
        code::{self, Partition, Seed},
        field::Mat,
    };

    fn one() -> (Arc<code::Code>, Mat) {
        let partition = Some(Partition { k: 1, m: 1, l: 1 });
        let plan = code::plan(&code::Request { partition, ..Default::default() }).unwrap();
        (plan.codes().unwrap().remove(0), Mat::new(vec![1], 1, 1))
    }

    fn recipient(domain: &str, point: Option<usize>) -> Recipient<()> {
        Recipient { domain: domain.into(), replicas: vec![()], point, parts: Vec::new() }
    }

    fn assigned(mut assigner: Assigner<()>, points: &[usize]) -> Vec<String> {
        let assignments = points.iter().filter_map(|&point| assigner.assign(point));
        assignments.map(|assignment| format!("{}{}", assignment.domain, assignment.point)).collect()
    }

    #[test]
    fn no_domain_is_assigned_twice() {
        let (code, mat) = one();
        let recipients = ["a", "b", "a", "c"].map(|domain| recipient(domain, None));
        let (_, assigner) = Masking::fresh(&code, mat.clone(), mat).assign_to(recipients.into());
        assert_eq!(assigned(assigner, &[0, 1, 1, 2, 0]), ["a0", "b1", "c1"]);
    }

    #[test]
    fn a_kept_share_goes_to_its_own_domain_and_never_to_a_spare() {
        let (code, mat) = one();
        let recipients = vec![recipient("a", Some(2)), recipient("b", Some(0)), recipient("a", Some(1))];
        let assigner = Masked::from_seed(code, mat, &Seed::random(), 0).assign_to(recipients);
        assert_eq!(assigned(assigner, &[0, 0, 1, 2, 2]), ["b0", "a2"]);
    }

    #[test]
    fn a_domain_has_one_point_of_a_reused_left_side_in_every_masking() {
        let (code, mat) = one();
        let left = Arc::<ReusedLeft>::default();
        let assigner = |domains: &[&str]| {
            let masking = Masking::reusing(&code, left.clone(), || mat.clone(), mat.clone());
            masking.assign_to(domains.iter().map(|domain| recipient(domain, None)).collect()).1
        };
        assert_eq!(assigned(assigner(&["a", "b", "c", "d"]), &[0, 1, 2]), ["a0", "b1", "c2"]);
        assert_eq!(assigned(assigner(&["c", "b", "d"]), &[0, 1, 2]), ["d0", "b1", "c2"]);
        assert_eq!(assigned(assigner(&["d", "a", "c"]), &[1, 0, 0, 0]), ["d0", "a0"]);
    }

    #[test]
    fn a_request_keeps_no_masks_alive() {
        let (code, mat) = one();
        let mut assigner = Masked::fresh(code, Side::Left, mat).assign_to(vec![recipient("a", Some(0))]);
        let request = assigner.assign(0).unwrap().request(0, 0..1);
        assert!(request.write(Side::Left, 0..1, &mut [0]).is_ok());
        drop(assigner);
        assert!(request.write(Side::Left, 0..1, &mut [0]).is_err());
    }
}
