//! A work's first stages: it decides which segments go to which domains, and makes room for them.

use std::time::Duration;

use rand::RngExt;

use super::{Action, Cause, Change, Context, Obstacle, Piece, Stage, Work};
use crate::engine::{
    hosted::{
        Due, Holders, Holdings, SegmentId, SegmentInfo,
        rewrite::Rewrite,
        room::{self, Verdict},
        upkeep,
    },
    queue::PASSING,
};

impl<R: Clone + PartialEq + Send + 'static> Work<R> {
    /// Decides what to send to whom. Old listings will do, unless they tell of a lack of shares or room.
    pub(super) fn plan<P: Holders<Replica = R>>(
        &mut self,
        is_surveyed: bool,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Obstacle> {
        let planned =
            if self.due == Due::Repair { self.plan_repair(cx) } else { self.plan_rewrite(is_surveyed, cx)? };
        if !is_surveyed && !planned.is_empty() {
            self.stage = Stage::Planning { is_surveyed: true };
            self.actions.push(Action::Survey(
                planned.iter().map(|&point| self.placement.domains[point].clone()).collect(),
            ));
            return Ok(());
        }
        let old_heights = self.record.segments()[self.replaced.clone()].iter().map(|old| old.rows);
        let Some(tallest) = self.pieces.iter().map(|piece| piece.rows).chain(old_heights).max() else {
            return self.next_piece(cx);
        };
        self.stage = Stage::Beginning;
        self.actions.push(Action::Begin {
            drafts: self.drafts().map(|piece| piece.id).collect(),
            memory: self.record.layout.working_bytes(tallest)
                + self.change.as_ref().map_or(0, |change| change.upload_bytes),
            yields_for: if matches!(self.due, Due::Repair | Due::Refresh) { Duration::ZERO } else { PASSING },
        });
        Ok(())
    }

    fn drafts(&self) -> impl Iterator<Item = &Piece> {
        self.pieces.iter().filter(|piece| piece.spans.is_some())
    }

    /// Gives the points that lack shares. Another coordinator may have sent them since they were listed.
    fn plan_repair<P: Holders<Replica = R>>(&mut self, cx: &mut Context<'_, P>) -> Vec<usize> {
        let holdings = self.holdings(cx);
        let version = self.record.version.as_ref().expect("only a version is repaired");
        let repairs = cx.keeper.upkeep(&self.record.id).repairs(cx.now, &holdings, version);
        let mut lacking = holdings.open_points();
        lacking.retain(|point| repairs.iter().any(|(_, points)| points.contains(point)));
        let piece =
            |(info, points): (&SegmentInfo, _)| Piece { id: info.id, rows: info.rows, spans: None, points };
        self.pieces = repairs.into_iter().map(piece).collect();
        self.balanced = version.segments.iter().map(|segment| (segment.id, segment.rows)).collect();
        lacking
    }

    /// Gives the points that are short of room.
    fn plan_rewrite<P: Holders<Replica = R>>(
        &mut self,
        is_surveyed: bool,
        cx: &mut Context<'_, P>,
    ) -> Result<Vec<usize>, Obstacle> {
        let holdings = self.holdings(cx);
        let Some(rewrite) = self.rewrite(&holdings, cx)? else { return Ok(Vec::new()) };
        let request = room::Request {
            record: &self.record,
            due: self.due,
            change: self.change.as_ref(),
            rewrite: &rewrite,
        };
        let short = request.points_short_of_room(&holdings, cx.keeper);
        if !is_surveyed && !short.is_empty() {
            return Ok(short);
        }
        let Verdict { points, to_delete } = request.judge(&holdings, cx.now, cx.pool, cx.keeper)?;
        let piece = |(rows, spans)| Piece {
            id: SegmentId { placement: self.placement.id, serial: cx.keeper.rng.random() },
            rows,
            spans: Some(spans),
            points: points.clone(),
        };
        self.pieces = rewrite.heights().zip(rewrite.segments.clone()).map(piece).collect();
        self.balanced = self.record.segments().iter().map(|old| (old.id, old.rows)).collect();
        self.balanced
            .splice(rewrite.replaced.clone(), self.pieces.iter().map(|piece| (piece.id, piece.rows)));
        (self.replaced, self.to_delete) = (rewrite.replaced, to_delete);
        Ok(short)
    }

    fn rewrite<P: Holders<Replica = R>>(
        &self,
        holdings: &Holdings<'_, R>,
        cx: &Context<'_, P>,
    ) -> Result<Option<Rewrite>, Obstacle> {
        let (rules, heights) = (cx.keeper.rules, self.record.heights());
        let sizing = upkeep::sizing(holdings, rules);
        let can_answer =
            |heights: &[usize]| self.record.layout.least_memory(heights, rules.limits) <= rules.limits.memory;
        let gap = || Obstacle::new(Cause::Gap, "an earlier change failed");
        match &self.change {
            // A later change must not pass for the whole of a matrix whose first rows failed.
            Some(change) if heights.is_empty() && change.number > 1 => Err(gap()),
            Some(Change { rows: Some(rows), .. }) => {
                Rewrite::write(&heights, rows.clone(), sizing, can_answer).map(Some).ok_or_else(gap)
            }
            _ if self.due == Due::Merge => Ok(upkeep::merge(&self.record, holdings, rules)),
            _ => Ok(Some(Rewrite::refresh(&heights, sizing, can_answer))),
        }
    }

    pub(super) fn make_room<P: Holders<Replica = R>>(
        &mut self,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Obstacle> {
        for piece in self.drafts() {
            cx.keeper.adopt(&self.record.id, self.placement.id, Some(&self.placement));
            cx.keeper.sweep.note(piece.id, Some(self.record.layout.share_bytes(piece.rows)), cx.now);
        }
        if self.to_delete.is_empty() {
            return self.next_piece(cx);
        }
        self.stage = Stage::MakingRoom;
        self.actions.push(Action::FindPins);
        Ok(())
    }

    pub(super) fn delete_replaced<P: Holders<Replica = R>>(
        &mut self,
        pinned: &[SegmentId],
        cx: &mut Context<'_, P>,
    ) -> Result<(), Obstacle> {
        let version = self.record.version.as_ref().expect("only a version's shares are replaced");
        let upkeep = cx.keeper.upkeep(&self.record.id);
        let segments = self.to_delete.iter().filter_map(|(_, name)| name.segment());
        if segments.clone().any(|segment| pinned.contains(&segment))
            && upkeep.holdings(&self.record, &version.placement, cx.pool).can_answer(version)
        {
            return Err(Obstacle::new(
                Cause::AwaitedRoom,
                "room on the workers, which a running query keeps",
            ));
        }
        // If the rewrite fails, the repair that follows is no domain's fault.
        for domain in &version.placement.domains {
            segments.clone().for_each(|segment| _ = upkeep.conduct(domain).repaired.remove(&segment));
        }
        self.stage = Stage::MakingRoom;
        self.actions.push(Action::Delete(self.to_delete.clone()));
        Ok(())
    }
}
