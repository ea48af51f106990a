//! A work's later stages: it takes one segment at a time, masks it for each prime, and sends the shares.

use std::{mem, sync::Arc};

use super::{Action, Context, Event, Obstacle, Origin, Piece, Stage, Work};
use crate::engine::hosted::{Due, Holders, Refusal, Segment, Taint, room, sending::Sending};

impl<R: Clone + PartialEq + Send + 'static> Work<R> {
    pub(super) fn next_piece<P: Holders<Replica = R>>(
        &mut self,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Obstacle> {
        while self.due == Due::Repair && !self.pieces.is_empty() && !self.has_points_to_repair(cx) {
            self.pieces.pop_front();
        }
        if self.pieces.is_empty() || self.should_give_way(cx) {
            self.finish(Ok(()), cx);
            return Ok(());
        }
        self.stage = Stage::Loading;
        self.actions.push(self.fetch(&self.pieces[0]));
        Ok(())
    }

    pub(super) fn fetch(&self, piece: &Piece) -> Action<R> {
        let placement = self.placement.clone();
        match &piece.origin {
            Origin::Spans(spans) => Action::Make { id: piece.id, placement, spans: spans.clone() },
            Origin::Stored(info) => Action::Load(info.clone(), placement),
        }
    }

    /// Leaves the domains that have no room for it out of the next segment's repair.
    fn has_points_to_repair<P: Holders<Replica = R>>(&mut self, cx: &mut Context<'_, P>) -> bool {
        let (holdings, piece) = (self.holdings(cx), &self.pieces[0]);
        let full = room::too_full_for_repair(
            &self.record,
            &holdings,
            (piece.id, piece.rows),
            &piece.points,
            cx.now,
            cx.pool,
            cx.keeper,
        );
        full.into_iter().for_each(|(point, refusal)| self.leave_out(point, refusal));
        !self.pieces[0].points.is_empty()
    }

    fn leave_out(&mut self, point: usize, refusal: Refusal) {
        self.pieces.iter_mut().for_each(|piece| piece.points.retain(|&other| other != point));
        self.refusals.push((point, refusal));
    }

    /// A repair gives way to that of a matrix which is being queried. A rewrite gives way to a repair
    /// that its own matrix needs in order to answer.
    fn should_give_way<P: Holders<Replica = R>>(&self, cx: &mut Context<'_, P>) -> bool {
        let Self { record, .. } = self;
        if self.due == Due::Repair {
            return !self.repaired.is_empty() && cx.keeper.should_give_way(&record.id, cx.now);
        }
        let Some(version) =
            record.version.as_ref().filter(|_| self.to_delete.is_empty() && !self.placed.is_empty())
        else {
            return false;
        };
        let upkeep = cx.keeper.upkeep(&record.id);
        let holdings = upkeep.holdings(record, &version.placement, cx.pool);
        holdings.can_place() && !holdings.can_answer(version) && upkeep.can_repair(cx.now, &holdings, version)
    }

    /// Whether queries need another repair more than this one: of another matrix, or of this one at other domains.
    fn holds_up_a_query<P: Holders<Replica = R>>(&self, cx: &mut Context<'_, P>) -> bool {
        let (holdings, id) = (self.holdings(cx), &self.record.id);
        let version = self.record.version.as_ref().expect("only a version is repaired");
        if holdings.can_answer(version) {
            return cx.keeper.has_urgent_repair();
        }
        let is_planned = |point: &usize| {
            self.pieces.iter().any(|piece| piece.points.contains(point))
                || self.refusals.iter().any(|(other, _)| other == point)
        };
        let repairs = cx.keeper.upkeep(id).repairs(cx.now, &holdings, version);
        repairs.iter().any(|(_, points)| !points.iter().all(is_planned)) || cx.keeper.has_urgent_repair()
    }

    pub(super) fn points_lacking<P: Holders<Replica = R>>(
        &self,
        prime: usize,
        cx: &mut Context<'_, P>,
    ) -> Vec<usize> {
        let (holdings, Piece { id, points, .. }) = (self.holdings(cx), &self.pieces[0]);
        points
            .iter()
            .copied()
            .filter(|&point| holdings.lacking_primes(*id, point).any(|other| other == prime))
            .collect()
    }

    /// Draws the masks of the first prime from this one on that some domain lacks.
    pub(super) fn mask<P: Holders<Replica = R>>(
        &mut self,
        segment: Arc<Segment>,
        from: usize,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Obstacle> {
        let Some(prime) =
            (from..self.record.layout.codes.len()).find(|&prime| !self.points_lacking(prime, cx).is_empty())
        else {
            let Piece { id, points, .. } = self.pieces.pop_front().expect("one is in hand");
            if self.due == Due::Repair {
                self.actions.push(Action::Repaired(points.len()));
                self.repaired.extend(points.into_iter().map(|point| (point, id)));
            }
            return self.next_piece(cx);
        };
        let holdings = self.holdings(cx);
        let mut replicas: Vec<_> =
            holdings.points().map(|point| holdings.by_load(point, &self.final_segments)).collect();
        self.stage = Stage::Masking { segment: segment.clone(), prime };
        let draw = move || Event::Masked(segment.assigner(prime, |point| mem::take(&mut replicas[point])));
        self.actions.push(Action::Compute(Box::new(draw)));
        Ok(())
    }

    pub(super) fn send<P: Holders<Replica = R>>(
        &mut self,
        segment: Arc<Segment>,
        prime: usize,
        mut sending: Box<Sending<R>>,
        event: Option<Event<R>>,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Obstacle> {
        let upkeep = cx.keeper.upkeep(&self.record.id);
        if let Some(Event::Checked(point, Err(Refusal::Tainted))) = event {
            upkeep.taints.insert(Taint {
                placement: self.placement.id,
                domain: self.placement.domains[point].clone(),
            });
        }
        let holdings = upkeep.holdings(&self.record, &self.placement, cx.pool);
        match event {
            Some(Event::Checked(point, verdict)) => {
                let may_use_all_room = self.due == Due::Repair || !self.to_delete.is_empty();
                let set_aside = (!may_use_all_room)
                    .then(|| cx.keeper.set_aside.for_others(&self.record.id, &self.placement.domains[point]));
                sending.take_check(
                    point,
                    verdict,
                    set_aside.unwrap_or(0),
                    &holdings,
                    cx.now,
                    &mut self.actions,
                )
            }
            Some(Event::Sent(point, outcome)) => {
                sending.take_reply(point, outcome, &holdings, cx.now, &mut self.actions)
            }
            _ => {}
        }
        let times_given_way = cx.keeper.upkeep(&self.record.id).times_given_way;
        if self.due == Due::Repair
            && sending.is_dragging(cx.now, times_given_way)
            && self.holds_up_a_query(cx)
        {
            cx.keeper.upkeep(&self.record.id).times_given_way += 1;
            self.actions.push(Action::Withdraw);
            self.finish(Ok(()), cx);
            return Ok(());
        }
        if !sending.has_ended(cx.now, &mut self.actions) {
            self.stage = Stage::Sending { segment, prime, sending };
            return Ok(());
        }
        for (point, refusal) in sending.refusals {
            self.leave_out(
                point,
                room::reword_if_room_will_come(refusal, &self.placement.domains[point], cx.pool, cx.keeper),
            );
        }
        if self.due != Due::Repair && !self.record.layout.suffice(&self.pieces[0].points) {
            return Err(Obstacle::of_refusals(&self.refusals, &self.placement, &self.record.layout));
        }
        self.mask(segment, prime + 1, cx)
    }
}
