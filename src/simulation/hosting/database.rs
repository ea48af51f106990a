//! The hosted matrices' rows and objects, as plain values.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
};

use crate::{
    engine::{
        Time,
        hosted::{
            Draft, Layout, Placement, Record, Segment, SegmentId, SegmentInfo, Span, Taint, Version,
            work::Change,
        },
    },
    math::matrix::Matrix,
    simulation::{Rows, to_matrix},
};

#[derive(Clone, Default)]
pub(super) struct Row {
    pub owner: String,
    pub version: Option<Arc<Version>>,
    /// The rows of that version.
    pub in_effect: Arc<Rows>,
    /// The first row and the rows of each change. A refresh has none.
    pub pending: VecDeque<Option<(usize, Rows)>>,
    pub settled: i64,
    pub lease: Option<u64>,
    pub drafts: Vec<SegmentId>,
    pub taints: Vec<Taint>,
}

impl Row {
    pub(super) fn rows_accepted(&self) -> usize {
        self.pending
            .iter()
            .flatten()
            .map(|(first, rows)| first + rows.len())
            .fold(self.in_effect.len(), usize::max)
    }

    pub(super) fn next_change(&self) -> Option<Change> {
        let rows = self.pending.front()?.as_ref().map(|(first, rows)| *first..first + rows.len());
        Some(Change { number: self.settled + 1, rows, upload_bytes: 0 })
    }

    /// Takes the next change off the list, and gives its rows.
    pub(super) fn settle(&mut self) -> Option<(usize, Rows)> {
        self.settled += 1;
        self.pending.pop_front().unwrap()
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
            has_pending_refresh: row.pending.contains(&None),
            has_old_key: false,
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
            match (span, &row.version) {
                (Span::Old { segment, rows }, Some(old)) => {
                    draft.add_old(&self.load(old.segments[segment].id, &old.placement), rows)
                }
                (Span::Old { .. }, None) => panic!("there are no old rows"),
                (Span::Given(rows), _) => draft.add_given(
                    &self.layout,
                    &to_matrix(&row.pending[0].as_ref().unwrap().1),
                    false,
                    rows,
                ),
            }
        }
        let object = draft.finish();
        let segment = Arc::new(Segment::open(object.clone(), id, placement).unwrap());
        let sketch = segment.draw_sketch();
        let (rows, stored_rows, sketch_words) = (segment.rows(), object.rows(), sketch.cols());
        self.objects.insert(id, Arc::new([object, sketch]));
        (segment, SegmentInfo { id, rows, stored_rows, sketch_words, storage_key: String::new() })
    }
}
