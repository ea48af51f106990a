//! A work's first stages: it decides which segments go to which domains, and makes room for them.

use std::time::Duration;

use rand::RngExt;

use super::{Action, Cause, Context, Edit, Obstacle, Origin, Piece, Stage, Work};
use crate::engine::{
    hosted::{
        Due, Holders, Holdings, SegmentId, SegmentInfo,
        rewrite::{self, Rewrite},
        room::{self, Verdict},
        timing::WAIT_FOR_QUERIES,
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
        let to_survey =
            if self.due == Due::Repair { self.plan_repair(cx) } else { self.plan_rewrite(is_surveyed, cx)? };
        if !is_surveyed && !to_survey.is_empty() {
            self.stage = Stage::Planning { is_surveyed: true };
            self.actions.push(Action::Survey(
                to_survey.iter().map(|&point| self.placement.domains[point].clone()).collect(),
            ));
            return Ok(());
        }
        let old_heights = self.replaced.iter().map(|&place| self.record.segments()[place].rows);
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
        self.pieces.iter().filter(|_| self.due != Due::Repair)
    }

    /// Gives the points that lack shares, whose workers are to be asked again. Another coordinator may have sent them since they were listed.
    fn plan_repair<P: Holders<Replica = R>>(&mut self, cx: &mut Context<'_, P>) -> Vec<usize> {
        let holdings = self.holdings(cx);
        let version = self.record.version.as_ref().expect("only a version is repaired");
        let repairs = cx.keeper.upkeep(&self.record.id).repairs(cx.now, &holdings, version);
        let mut lacking = holdings.open_points();
        lacking.retain(|point| repairs.iter().any(|(_, points)| points.contains(point)));
        let piece = |(info, points): (&SegmentInfo, _)| Piece {
            id: info.id,
            rows: info.rows,
            origin: Origin::Stored(info.clone()),
            points,
        };
        self.pieces = repairs.into_iter().map(piece).collect();
        self.final_segments = version.segments.iter().map(|segment| (segment.id, segment.rows)).collect();
        lacking
    }

    /// Gives the points that are short of room, whose workers are to be asked again.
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
            origin: Origin::Spans(spans),
            points: points.clone(),
        };
        self.pieces = rewrite.heights().zip(rewrite.segments.clone()).map(piece).collect();
        let old = Vec::from_iter(self.record.segments().iter().map(|old| (old.id, old.rows)));
        let new = self.pieces.iter().map(|piece| (piece.id, piece.rows)).collect();
        self.final_segments = rewrite::replace(&old, &rewrite.replaced, new);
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
        match self.change.as_ref().map(|change| (&change.edit, change.number == 1 || self.record.began_empty))
        {
            // A later change must not pass for the whole of a matrix whose first rows failed.
            Some((Edit::Write(_), false) | (Edit::Refresh, _)) if heights.is_empty() => Err(gap()),
            Some((Edit::Write(rows), _)) => {
                Rewrite::write(&heights, rows.clone(), sizing, can_answer).map(Some).ok_or_else(gap)
            }
            Some((Edit::Remove(rows), _)) => Rewrite::remove(&heights, rows).map(Some).ok_or_else(gap),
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

    /// Makes the next segment that is not stored. After the last, the pins are looked at once more.
    pub(super) fn store_next(&mut self) -> Result<(), Obstacle> {
        let unstored = self.pieces.iter().find(|piece| matches!(piece.origin, Origin::Spans(_)));
        self.stage = if unstored.is_some() { Stage::Storing } else { Stage::MakingRoom };
        self.actions.push(unstored.map_or(Action::FindPins, |piece| self.fetch(piece)));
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
        let waited = upkeep
            .delay(self.due, self.change.as_ref().map(|change| change.number))
            .waited_for_queries(cx.now);
        if waited < WAIT_FOR_QUERIES
            && segments.clone().any(|segment| pinned.contains(&segment))
            && upkeep.holdings(&self.record, &version.placement, cx.pool).can_answer(version)
        {
            return Err(Obstacle::new(
                Cause::AwaitedQueries,
                "room on the workers, which a running query keeps",
            ));
        }
        if self.pieces.iter().any(|piece| matches!(piece.origin, Origin::Spans(_))) {
            return self.store_next();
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
