//! A segment's two objects in the store: making, loading and discarding them.

use std::sync::Arc;

use quick_cache::{OptionsBuilder, Weighter, sync::Cache};

use super::Hosting;
use crate::{
    engine::hosted::{Draft, Placement, Record, Segment, SegmentId, SegmentInfo, SegmentSketch, Span},
    math::matrix::Matrix,
    protocol::{
        problem::{Kind, Problem},
        report::Size,
    },
    server::{resources::blocking, store::StoreError},
};

/// Sketches, with their sizes in bytes.
pub(super) type SketchCache = Cache<SegmentId, (Arc<SegmentSketch>, u64), ByBytes>;

#[derive(Clone)]
pub(super) struct ByBytes;

impl Weighter<SegmentId, (Arc<SegmentSketch>, u64)> for ByBytes {
    fn weight(&self, _: &SegmentId, &(_, bytes): &(Arc<SegmentSketch>, u64)) -> u64 {
        bytes
    }
}

pub(super) fn sketch_cache(bytes: u64) -> SketchCache {
    // One shard, or a large sketch would not fit its part of the capacity.
    let options =
        OptionsBuilder::new().shards(1).estimated_items_capacity(256).weight_capacity(bytes).build();
    Cache::with_options(
        options.expect("both capacities are set"),
        ByBytes,
        Default::default(),
        Default::default(),
    )
}

/// What the spans of one rewrite's segments are read from.
#[derive(Default)]
pub(super) struct Materials {
    /// The change's upload: its id, its size, and whether its columns are the rows.
    pub upload: Option<(String, Size, bool)>,
    given: Option<Arc<Matrix>>,
    /// The old segment that was read last, by its place.
    old: Option<(usize, Arc<Segment>)>,
}

impl Hosting {
    /// The seed and the domains are durable before there is a [`Segment`] to make shares with.
    pub(super) async fn make_segment(
        &self,
        record: &Record,
        (id, placement): (SegmentId, Placement),
        spans: Vec<Span>,
        materials: &mut Materials,
    ) -> Result<(Arc<Segment>, SegmentInfo), Problem> {
        let mut draft = Draft::new(id, &placement, &record.layout, &spans);
        for span in spans {
            let add: Box<dyn FnOnce(&mut Draft) + Send> = match span {
                Span::Old { segment, rows } => {
                    let old = match materials.old.take().filter(|&(place, _)| place == segment) {
                        Some((_, old)) => old,
                        None => self.load_segment(record, &record.segments()[segment]).await?,
                    };
                    materials.old = Some((segment, old.clone()));
                    Box::new(move |draft| draft.add_old(&old, rows))
                }
                Span::Given(rows) => {
                    let (name, size, transposed) = materials
                        .upload
                        .clone()
                        .ok_or_else(|| Problem::internal("a change has lost its rows"))?;
                    let given = match materials.given.clone() {
                        Some(given) => given,
                        None => materials
                            .given
                            .insert(Arc::new(self.blobs.get(&name, size.matrix_size()).await?))
                            .clone(),
                    };
                    let layout = record.layout.clone();
                    Box::new(move |draft| draft.add_given(&layout, &given, transposed, rows))
                }
            };
            let adding = blocking(move || {
                add(&mut draft);
                draft
            });
            draft = adding.await;
        }

        let object = Arc::new(draft.finish());
        let stored_rows = object.rows();
        self.blobs.put(&rows_object(id), object.clone()).await?;
        let opening = blocking(move || {
            let segment = Segment::open(Arc::unwrap_or_clone(object), id, &placement)?;
            Some((segment.draw_sketch(), segment))
        });
        let (sketch, segment) =
            opening.await.ok_or_else(|| Problem::internal("a new segment does not open"))?;
        let (sketch_words, storage_key) = (sketch.cols(), self.blobs.key_id());
        self.blobs.put(&sketch_object(id), Arc::new(sketch)).await?;
        let info = SegmentInfo { id, rows: segment.rows(), stored_rows, sketch_words, storage_key };
        Ok((Arc::new(segment), info))
    }

    /// `info` is one of the record's.
    pub(super) async fn load_segment(
        &self,
        record: &Record,
        info: &SegmentInfo,
    ) -> Result<Arc<Segment>, Problem> {
        let object = self
            .blobs
            .get(&rows_object(info.id), info.rows_size(record.layout.cols()))
            .await
            .map_err(explain)?;
        let (id, version) = (info.id, record.version.clone());
        let segment = blocking(move || Segment::open(object, id, &version?.placement)).await;
        segment.filter(|segment| segment.rows() == info.rows).map(Arc::new).ok_or_else(damaged)
    }

    /// `info` is one of the record's.
    pub(super) async fn load_sketch(
        &self,
        record: &Record,
        info: &SegmentInfo,
    ) -> Result<Arc<SegmentSketch>, Problem> {
        let load = async {
            let object =
                self.blobs.get(&sketch_object(info.id), info.sketch_size()).await.map_err(explain)?;
            let (own, version, layout) = (info.clone(), record.version.clone(), record.layout.clone());
            let sketch = blocking(move || SegmentSketch::open(&object, &own, &version?.placement, &layout));
            Ok::<_, Problem>((Arc::new(sketch.await.ok_or_else(damaged)?), info.sketch_size().bytes() as u64))
        };
        Ok(self.state.sketches.get_or_insert_async(&info.id, load).await?.0)
    }

    pub(super) async fn discard_segments(&self, segments: &[SegmentId]) {
        for &segment in segments {
            for name in objects(segment) {
                self.blobs.discard(&name).await;
            }
        }
    }
}

pub(super) fn objects_prefix(segment: SegmentId) -> String {
    format!("seg_{segment}.")
}

pub(super) fn objects(segment: SegmentId) -> [String; 2] {
    [rows_object(segment), sketch_object(segment)]
}

fn rows_object(segment: SegmentId) -> String {
    objects_prefix(segment) + "rows"
}

fn sketch_object(segment: SegmentId) -> String {
    objects_prefix(segment) + "sketch"
}

fn explain(error: StoreError) -> Problem {
    if matches!(error, StoreError::Damaged(_)) { damaged() } else { error.into() }
}

fn damaged() -> Problem {
    Kind::DamagedData.because("a stored segment is missing or was altered; host the matrix again")
}
