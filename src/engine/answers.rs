//! The answers to one masking, by point, and whether they determine the product.

use std::sync::Arc;

use crate::math::code::{Code, Decoder, Weights};

pub(super) struct Answers {
    code: Arc<Code>,
    by_point: Vec<Option<Answer>>,
    decoder: Decoder,
    suffice: bool,
}

struct Answer {
    domain: Arc<str>,
    words: Arc<Vec<u32>>,
}

impl Answers {
    pub(super) fn new(code: Arc<Code>) -> Self {
        let by_point = (0..code.workers()).map(|_| None).collect();
        Self { decoder: Decoder::new(code.clone()), code, by_point, suffice: false }
    }

    pub(super) fn has(&self, point: usize) -> bool {
        self.by_point[point].is_some()
    }

    pub(super) fn add(&mut self, point: usize, domain: Arc<str>, words: Vec<u32>) {
        self.by_point[point] = Some(Answer { domain, words: Arc::new(words) });
        self.suffice = self.suffice || self.decoder.add(point);
    }

    /// Forgets these answers, and gives the domains that they came from.
    pub(super) fn remove(&mut self, points: &[usize]) -> Vec<Arc<str>> {
        let removed = points.iter().filter_map(|&point| self.by_point[point].take());
        let domains = removed.map(|answer| answer.domain).collect();
        self.decoder = Decoder::new(self.code.clone());
        self.suffice =
            (0..self.by_point.len()).any(|point| self.by_point[point].is_some() && self.decoder.add(point));
        domains
    }

    /// How to combine the answers, once they determine the product.
    pub(super) fn weights(&self) -> Option<Weights> {
        self.suffice.then(|| self.decoder.weights()).flatten()
    }

    pub(super) fn words(&self) -> Vec<Option<Arc<Vec<u32>>>> {
        self.by_point.iter().map(|answer| answer.as_ref().map(|answer| answer.words.clone())).collect()
    }

    /// Whether they would suffice together with the answers for these points.
    pub(super) fn would_suffice_with(&self, awaited: impl Iterator<Item = usize>) -> bool {
        let mut present: Vec<_> = self.by_point.iter().map(Option::is_some).collect();
        awaited.for_each(|point| present[point] = true);
        let points: Vec<_> = (0..present.len()).filter(|&point| present[point]).collect();
        points.len() == present.len() || self.code.decodes(&points)
    }
}
