//! The shares of one masking: deal them, gather the answers, decode and verify.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{
    Domain,
    dealer::{Dealer, Hand},
    delivery::{Delivered, Signals, deliver},
    link::Failure,
    round::Round,
};
use crate::{
    math::{
        code::{Decoder, Masking},
        field::Shape,
    },
    protocol::{report::Outcome, wire},
    server::resources::{compute, joined},
};

/// A share is overdue when it has taken this many times as long as the latest answer, and at least
/// this long. A spare domain or another replica then gets it too.
const OVERDUE: (u32, Duration) = (4, Duration::from_secs(1));

pub(super) enum Setback {
    /// Even if every outstanding share were answered, the answers would not suffice.
    TooFewLeft,
    Stalled,
}

/// The shares of one masking, out with their domains. Dropping it cancels those outstanding.
pub(super) struct Gathering<'a> {
    round: &'a Round,
    masking: Arc<Masking>,
    dealer: Dealer,
    signals: Signals,
    began: Instant,
    deliveries: FuturesUnordered<JoinHandle<Delivered>>,
    outstanding: Vec<Hand>,
    /// By point: the answer, and who gave it.
    answers: Arc<Vec<Option<Vec<u32>>>>,
    answered_by: Vec<Option<Hand>>,
    decoder: Option<Decoder>,
}

impl<'a> Gathering<'a> {
    pub(super) fn deal(round: &'a Round, masking: Masking, domains: Vec<Arc<Domain>>) -> Self {
        let points = round.code.workers();
        let mut this = Self {
            round,
            masking: Arc::new(masking),
            dealer: Dealer::new(domains),
            signals: Signals { overdue: CancellationToken::new(), over: CancellationToken::new() },
            began: Instant::now(),
            deliveries: FuturesUnordered::new(),
            outstanding: Vec::new(),
            answers: Arc::new(vec![None; points]),
            answered_by: (0..points).map(|_| None).collect(),
            decoder: None,
        };
        (0..points).for_each(|point| this.send(point));
        this
    }

    /// Sends the point's share to a domain that has none yet, if one is left.
    fn send(&mut self, point: usize) {
        let Some(hand) = self.dealer.deal(point) else { return };
        let job = &self.round.job;
        job.record.sent(&hand.domain().name);
        let delivery = deliver(
            job.coordinator.clone(),
            hand.clone(),
            &self.masking,
            self.round.code.prime(),
            self.signals.clone(),
        );
        self.deliveries.push(tokio::spawn(delivery.in_current_span()));
        self.outstanding.push(hand);
    }

    /// `stalls` counts the earlier maskings of this round that ran out of patience.
    pub(super) async fn gather(&mut self, stalls: u32) -> Result<Vec<u32>, Setback> {
        let give_up =
            self.began + patience(self.masking.share_shape(), self.answers.len()) * (1 << stalls.min(10));
        let mut overdue = give_up;
        loop {
            let delivered = tokio::select! {
                            biased;
                            delivered = self.deliveries.next() => joined(delivered.ok_or(Setback::TooFewLeft)?).await,
                            () = sleep_until(give_up) => return Err(self.stalled()),
                            () = sleep_until(overdue) => {
                                self.hedge();
            overdue = self.began + 2 * self.began.elapsed();
                                continue;
                            }
                        };
            let Delivered { hand, answer } = delivered;
            self.outstanding.retain(|other| other.domain().name != hand.domain().name);
            match answer {
                Ok(answer) => {
                    overdue = self.began + (OVERDUE.0 * self.began.elapsed()).max(OVERDUE.1);
                    if !self.accept(hand, answer).await {
                        continue;
                    }
                    if let Some(product) = self.decode().await? {
                        return Ok(product);
                    }
                }
                Err(failure) => self.lose(hand, failure).await,
            }
            if !self.can_still_decode().await {
                return Err(Setback::TooFewLeft);
            }
        }
    }

    /// Keeps an answer, and tells whether the answers now determine the product.
    async fn accept(&mut self, hand: Hand, answer: Vec<u32>) -> bool {
        let point = hand.point();
        if self.answers[point].is_some() {
            self.round.job.note(&hand, Outcome::Late, None);
            return false;
        }
        self.round.job.note(&hand, Outcome::Used, None);
        Arc::make_mut(&mut self.answers)[point] = Some(answer);
        self.answered_by[point] = Some(hand);
        self.add_to_decoder(vec![point]).await
    }

    async fn add_to_decoder(&mut self, points: Vec<usize>) -> bool {
        let mut decoder = self.decoder.take().unwrap_or_else(|| Decoder::new(self.round.code.clone()));
        let (decoder, suffice) = compute(4 * points.len() * self.answers.len().pow(2), move || {
            let mut suffice = false;
            points.into_iter().for_each(|point| suffice = decoder.add(point));
            (decoder, suffice)
        })
        .await;
        self.decoder = Some(decoder);
        suffice
    }

    /// The product, if it passes Freivalds' test. If not, the liars are found and dropped, and
    /// `None` means that the honest answers do not suffice yet.
    async fn decode(&mut self) -> Result<Option<Vec<u32>>, Setback> {
        loop {
            let (masking, answers, decoder) =
                (self.masking.clone(), self.answers.clone(), self.decoder.take());
            let verdict = compute(self.round.cost(), move || {
                let weights = decoder.and_then(|decoder| decoder.weights()).expect("the answers suffice");
                masking.verified_product(&weights, &answers)
            });
            let liars = match verdict.await {
                Ok(product) => return Ok(Some(product)),
                Err(liars) => liars,
            };
            if liars.is_empty() {
                tracing::error!("right answers decoded to a wrong product; check this machine's memory");
                return Err(Setback::TooFewLeft);
            }
            for point in liars {
                Arc::make_mut(&mut self.answers)[point] = None;
                let hand = self.answered_by[point].take().expect("every answer has a sender");
                self.lose(hand, Failure::Wrong).await;
            }
            if !self.add_to_decoder(self.answered().collect()).await {
                return Ok(None);
            }
        }
    }

    /// Records a failure, and offers the share to a spare domain.
    async fn lose(&mut self, hand: Hand, failure: Failure) {
        let (job, point) = (&self.round.job, hand.point());
        if self.answers[point].is_none() && self.outstanding.iter().all(|other| other.point() != point) {
            self.send(point);
        }
        let outcome = if failure == Failure::Wrong { Outcome::Wrong } else { Outcome::Failed };
        job.note(&hand, outcome, Some(failure.to_string()));
        if outcome == Outcome::Wrong {
            job.quarantine(hand.domain()).await;
        }
    }

    fn hedge(&mut self) {
        std::mem::take(&mut self.signals.overdue).cancel();
        let mut points: Vec<_> = self.outstanding.iter().map(Hand::point).collect();
        points.retain(|&point| self.answers[point].is_none());
        points.sort_unstable();
        points.dedup();
        points.into_iter().for_each(|point| self.send(point));
    }

    fn stalled(&mut self) -> Setback {
        for hand in self.outstanding.drain(..) {
            let detail = format!("no answer after {} s", self.began.elapsed().as_secs());
            self.round.job.note(&hand, Outcome::Failed, Some(detail));
        }
        Setback::Stalled
    }

    fn answered(&self) -> impl Iterator<Item = usize> {
        (0..self.answers.len()).filter(|&point| self.answers[point].is_some())
    }

    async fn can_still_decode(&self) -> bool {
        let mut points: Vec<_> = self.answered().chain(self.outstanding.iter().map(Hand::point)).collect();
        points.sort_unstable();
        points.dedup();
        let code = self.round.code.clone();
        points.len() == self.answers.len()
            || compute(points.len().pow(3), move || code.decodes(&points)).await
    }
}

impl Drop for Gathering<'_> {
    fn drop(&mut self) {
        self.signals.over.cancel();
        for hand in &self.outstanding {
            self.round.job.note(hand, Outcome::Late, None);
        }
    }
}

/// How long to wait for a masking's answers before drawing fresh masks: long enough for a worker
/// a hundred times slower than ours, behind a shared 80 Mbit/s link. It doubles with each stall.
fn patience(share: Shape, workers: usize) -> Duration {
    let products = share.rows as f64 * share.inner as f64 * share.cols as f64;
    let bytes = (wire::request_len(share) + wire::reply_len(share)) as f64 * workers as f64;
    Duration::from_secs_f64(15.0 + products / 2e8 + bytes / 1e7)
}
