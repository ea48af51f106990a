//! The hosted matrices' rows and objects, as plain values.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use crate::{
    engine::{
        Time,
        hosted::{
            Draft, Layout, Placement, Record, RunSketch, Segment, SegmentId, SegmentInfo, Span, Taint,
            Version,
            work::{Change, Edit},
        },
    },
    math::matrix::Matrix,
    simulation::{Rows, to_matrix},
};

/// An accepted change.
#[derive(Clone, PartialEq)]
pub(super) enum Pending {
    /// The first row, and the rows.
    Write(usize, Rows),
    Remove(Arc<[usize]>),
    Refresh,
}

#[derive(Clone, Default)]
pub(super) struct Row {
    pub owner: String,
    pub version: Option<Arc<Version>>,
    /// The rows of that version.
    pub in_effect: Arc<Rows>,
    /// Those of them that are removed.
    pub removed: BTreeSet<usize>,
    pub pending: VecDeque<Pending>,
    pub settled: i64,
    /// Since when a rewrite has wanted to delete shares of this version.
    pub waiting_since: Option<Time>,
    pub lease: Option<u64>,
    pub drafts: Vec<SegmentId>,
    pub taints: Vec<Taint>,
}

impl Row {
    pub(super) fn rows_accepted(&self) -> usize {
        let end =
            |change: &Pending| if let Pending::Write(first, rows) = change { first + rows.len() } else { 0 };
        self.pending.iter().map(end).fold(self.in_effect.len(), usize::max)
    }

    pub(super) fn next_change(&self) -> Option<Change> {
        let edit = match self.pending.front()? {
            Pending::Write(first, rows) => Edit::Write(*first..first + rows.len()),
            Pending::Remove(rows) => Edit::Remove(rows.clone()),
            Pending::Refresh => Edit::Refresh,
        };
        Some(Change { number: self.settled + 1, edit, upload_bytes: 0 })
    }

    /// Takes the next change off the list.
    pub(super) fn settle(&mut self) -> Pending {
        self.settled += 1;
        self.pending.pop_front().unwrap()
    }

    pub(super) fn apply(&mut self, change: Pending) {
        let all = Arc::make_mut(&mut self.in_effect);
        match change {
            Pending::Write(first, rows) => {
                self.removed.retain(|row| !(first..first + rows.len()).contains(row));
                all.splice(first..all.len().min(first + rows.len()), rows);
            }
            Pending::Remove(rows) => {
                rows.iter().for_each(|&row| all[row].fill(0));
                self.removed.extend(rows.iter());
            }
            Pending::Refresh => {}
        }
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = SegmentId> {
        self.version.iter().flat_map(|version| &version.segments).map(|segment| segment.id)
    }
}

#[derive(Clone)]
pub(super) struct Database {
    /// That of every matrix.
    pub layout: Arc<Layout>,
    pub matrices: BTreeMap<String, Row>,
    /// The domain that each worker was in when it was first sent a share of a placement.
    pub recipients: HashMap<(u64, usize), usize>,
    /// Each segment's two objects, which a backup holds too.
    pub objects: HashMap<SegmentId, Arc<[Matrix; 2]>>,
    /// By placement.
    pub first_segments: HashMap<u64, SegmentInfo>,
    /// By query: its matrix, its segments, and when the pin expires.
    pub pins: HashMap<u64, (String, Vec<SegmentId>, Time)>,
}

impl Database {
    pub(super) fn read(&self, id: &str, now: Time) -> Option<Record> {
        let row = self.matrices.get(id)?;
        Some(Record {
            id: id.into(),
            owner: row.owner.clone(),
            layout: self.layout.clone(),
            read_at: now,
            version: row.version.clone(),
            drafts: row.drafts.clone(),
            taints: row.taints.clone(),
            is_leased: row.lease.is_some(),
            has_pending_changes: !row.pending.is_empty(),
            has_pending_refresh: row.pending.contains(&Pending::Refresh),
            has_old_key: false,
            began_empty: false,
        })
    }

    pub(super) fn pinned(&self, now: Time) -> Vec<SegmentId> {
        let live =
            self.pins.values().filter(|(id, _, expires)| now < *expires && self.matrices.contains_key(id));
        live.flat_map(|(_, segments, _)| segments.clone()).collect()
    }

    pub(super) fn load(&self, id: SegmentId, placement: &Placement) -> Arc<Segment> {
        Arc::new(Segment::open(self.objects[&id][0].clone(), id, placement).unwrap())
    }

    /// Makes and stores a segment from the matrix as it was when the work began.
    pub(super) fn make(
        &mut self,
        row: &Row,
        id: SegmentId,
        placement: &Placement,
        spans: &[Span],
    ) -> (Arc<Segment>, SegmentInfo) {
        let mut draft = Draft::new(id, placement, &self.layout, spans);
        for span in spans.iter().cloned() {
            match (span, &row.version, row.pending.front()) {
                (Span::Old { segment, rows, to_remove }, Some(old), _) => {
                    draft.add_old(&self.load(old.segments[segment].id, &old.placement), rows, &to_remove)
                }
                (Span::Given(rows), _, Some(Pending::Write(_, given))) => {
                    draft.add_given(&self.layout, &to_matrix(given), false, rows)
                }
                _ => panic!("there are no such rows"),
            }
        }
        let object = draft.finish();
        let segment = Arc::new(Segment::open(object.clone(), id, placement).unwrap());
        let sibling = self.first_segments.get(&placement.id).map(|info| self.sketch(info, placement));
        let sketch = segment.draw_sketch(&self.layout, sibling.as_deref());
        let info = segment.info(object.rows(), sketch.cols(), String::new());
        self.objects.insert(id, Arc::new([object, sketch]));
        self.first_segments.entry(placement.id).or_insert_with(|| info.clone());
        (segment, info)
    }

    pub(super) fn sketch(&self, info: &SegmentInfo, placement: &Placement) -> Arc<RunSketch> {
        Arc::new(RunSketch::open(&self.objects[&info.id][1], info, placement, &self.layout).unwrap())
    }
}
