//! The simulated workers: how each behaves, what the coordinator believes of it, and what it has seen.

use std::{collections::HashMap, sync::Arc, time::Duration};

use chacha20::ChaCha8Rng;
use rand::{RngExt, seq::IndexedRandom};

use crate::{
    engine::{Failure, Pool, Tile},
    math::{
        code::{Recipient, ShareRequest, Side},
        field::{Field, Modulus, Shape},
    },
    protocol::wire::ResidueBuffer,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Behaviour {
    Honest,
    /// Honest, after this long.
    Slow(Duration),
    /// Refuses connections, which a probe soon notices.
    Dead,
    /// Passes its probes, and never answers.
    Silent,
    /// Passes its probes, and answers 500.
    Failing,
    /// A proxy answers 200 for it, with a page sent in chunks.
    Page,
    Lying,
}

impl Behaviour {
    pub(super) fn slow(rng: &mut ChaCha8Rng) -> Self {
        Self::Slow(Duration::from_millis(rng.random_range(1200..40_000)))
    }

    /// One that gives no answer.
    pub(super) fn broken(rng: &mut ChaCha8Rng) -> Self {
        *[Self::Dead, Self::Silent, Self::Failing, Self::Page].choose(rng).unwrap()
    }

    pub(super) fn any(rng: &mut ChaCha8Rng) -> Self {
        match rng.random_range(0..8) {
            0 => Self::slow(rng),
            1 => Self::Lying,
            2 | 3 => Self::Honest,
            _ => Self::broken(rng),
        }
    }
}

pub(super) struct Replica {
    pub domain: usize,
    pub behaviour: Behaviour,
    /// As of its last probe.
    pub is_up: bool,
    pub in_flight: usize,
}

pub(super) struct Domain {
    pub name: Arc<str>,
    pub is_quarantined: bool,
    pub has_lied: bool,
}

/// A reply, and how long it takes.
pub(super) type Reply = (Duration, Result<Vec<u32>, Failure>);

pub(super) struct World {
    pub domains: Vec<Domain>,
    pub replicas: Vec<Replica>,
    /// The point that each domain was sent of each masking, as [`masking_and_point`] tells them.
    points_seen: HashMap<(usize, Vec<u32>), u32>,
}

impl World {
    pub(super) fn new(rng: &mut ChaCha8Rng, domains: usize) -> Self {
        let mut replicas = Vec::new();
        for domain in 0..domains {
            let count = *[1, 1, 2, 3].choose(rng).unwrap();
            replicas.extend((0..count).map(|_| Replica {
                domain,
                behaviour: Behaviour::Honest,
                is_up: true,
                in_flight: 0,
            }));
        }
        let domain = |n| Domain { name: format!("d{n}").into(), is_quarantined: false, has_lied: false };
        Self { domains: (0..domains).map(domain).collect(), replicas, points_seen: HashMap::new() }
    }

    pub(super) fn replicas_of(&self, domain: usize) -> Vec<usize> {
        (0..self.replicas.len()).filter(|&replica| self.replicas[replica].domain == domain).collect()
    }

    pub(super) fn usable(&self) -> impl Iterator<Item = (usize, &Domain)> {
        let is_up = |domain| self.replicas.iter().any(|replica| replica.domain == domain && replica.is_up);
        self.domains
            .iter()
            .enumerate()
            .filter(move |&(number, domain)| !domain.is_quarantined && is_up(number))
    }

    pub(super) fn quarantine(&mut self, name: &str) {
        let domain = self.domains.iter_mut().find(|domain| &*domain.name == name).unwrap();
        assert!(domain.has_lied, "an honest domain was quarantined");
        domain.is_quarantined = true;
    }

    /// Checks that the replica's domain has had no other point of the masking that hides these zeros.
    pub(super) fn watch(&mut self, replica: usize, p: Modulus, masked_zeros: &[u32]) {
        let (masking, point) = masking_and_point(p, masked_zeros);
        let first = *self.points_seen.entry((self.replicas[replica].domain, masking)).or_insert(point);
        assert_eq!(first, point, "a domain got two points of one masking");
    }

    /// Whether some masking was seen by this many domains. If [`Self::watch`] could not tell
    /// maskings, each share would look like one of its own.
    pub(super) fn has_a_masking_seen_by(&self, domains: usize) -> bool {
        let mut counts = HashMap::<_, usize>::new();
        self.points_seen.keys().for_each(|(_, masking)| *counts.entry(masking).or_default() += 1);
        counts.values().any(|&count| count >= domains)
    }

    /// What comes back from a replica whose right answer is `answer`. `None` if nothing ever does.
    pub(super) fn reply(
        &mut self,
        rng: &mut ChaCha8Rng,
        replica: usize,
        p: Modulus,
        mut answer: Vec<u32>,
    ) -> Option<Reply> {
        let Replica { domain, behaviour, .. } = self.replicas[replica];
        let mut delay = Duration::from_millis(rng.random_range(1..200));
        match behaviour {
            Behaviour::Honest => {}
            Behaviour::Slow(more) => delay += more,
            Behaviour::Silent => return None,
            Behaviour::Dead | Behaviour::Failing => {
                return Some((delay, Err(Failure::NoAnswer("refused".into()))));
            }
            Behaviour::Page => {
                // Too long or too short.
                let page = b"<html>bad gateway</html>".iter().copied().cycle();
                let page = Vec::from_iter(page.take(if rng.random() {
                    4 * answer.len() + 5
                } else {
                    4 * answer.len() - 1
                }));
                return Some((delay, receive(p, answer.len(), &page)));
            }
            Behaviour::Lying => {
                self.domains[domain].has_lied = true;
                let place = rng.random_range(0..answer.len());
                answer[place] = if rng.random_ratio(1, 4) { u32::MAX } else { p.add(answer[place], 1) };
            }
        }
        Some((delay, receive(p, answer.len(), bytemuck::cast_slice(&answer))))
    }
}

impl Pool for World {
    type Replica = usize;
    type Rank = usize;

    fn recipients(&self, _: &Tile) -> Vec<Recipient<usize>> {
        let recipient = |(number, domain): (usize, &Domain)| Recipient {
            domain: domain.name.clone(),
            replicas: self.replicas_of(number),
            point: None,
            parts: Vec::new(),
        };
        self.usable().map(recipient).collect()
    }

    fn rank(&self, &replica: &usize) -> Option<usize> {
        self.replicas[replica].is_up.then_some(self.replicas[replica].in_flight)
    }
}

/// Reads a body as the coordinator does.
fn receive(p: Modulus, len: usize, body: &[u8]) -> Result<Vec<u32>, Failure> {
    let mut buffer = ResidueBuffer::new(p, len);
    body.chunks(7).try_for_each(|chunk| buffer.push(chunk))?;
    Ok(buffer.finish()?)
}

/// Where T = 1, zeros are sent as their mask times a number that follows from the point. Scaled to
/// start with 1 they name the masking, and their first entry names the point.
pub(super) fn masking_and_point(p: Modulus, masked_zeros: &[u32]) -> (Vec<u32>, u32) {
    let scale = p.inv(masked_zeros[0]);
    (masked_zeros.iter().map(|&word| p.mul(word, scale)).collect(), masked_zeros[0])
}

/// One side of a request, row by row.
pub(super) fn side_of(request: &ShareRequest<usize>, side: Side) -> Vec<Vec<u32>> {
    let Shape { rows, inner, cols } = request.shape();
    let (height, width) = if side == Side::Left { (rows, inner) } else { (inner, cols) };
    let mut words = vec![0; height * width];
    request.write(side, 0..height, &mut words).expect("it was sent just now");
    words.chunks(width).map(<[u32]>::to_vec).collect()
}

/// By the schoolbook.
pub(super) fn answer(p: Modulus, left: &[Vec<u32>], right: &[Vec<u32>]) -> Vec<u32> {
    let entry = |row: &[u32], col: usize| {
        let sum: u128 = row.iter().zip(right).map(|(&x, right)| u128::from(x) * u128::from(right[col])).sum();
        (sum % u128::from(p.get())) as u32
    };
    left.iter().flat_map(|row| (0..right[0].len()).map(move |col| entry(row, col))).collect()
}
