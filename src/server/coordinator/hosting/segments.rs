//! A segment's two objects in the store: making, loading and discarding them.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use quick_cache::{OptionsBuilder, Weighter, sync::Cache};

use super::Hosting;
use crate::{
    engine::hosted::{Draft, Placement, Record, RunSketch, Segment, SegmentId, SegmentInfo, Span},
    engine::queue::UNCOUNTED_BYTES,
    math::matrix::Matrix,
    protocol::{
        problem::{Kind, Problem},
        report::Size,
    },
    server::{
        resources::{blocking, compute},
        store::StoreError,
    },
};

/// Sketches of segments and of runs, by their first segment and whether they have more. A run that has changed
/// further on thus takes the place of the old one.
pub(super) type SketchCache = Cache<(SegmentId, bool), CachedSketch, ByBytes>;

#[derive(Clone)]
pub(super) struct CachedSketch {
    segments: Arc<[SegmentId]>,
    sketch: Arc<RunSketch>,
    bytes: u64,
}

#[derive(Clone)]
pub(super) struct ByBytes;

impl Weighter<(SegmentId, bool), CachedSketch> for ByBytes {
    fn weight(&self, _: &(SegmentId, bool), cached: &CachedSketch) -> u64 {
        cached.bytes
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
    /// The first of the new segments.
    first: Option<SegmentInfo>,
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
                Span::Old { segment, rows, to_remove } => {
                    let old = match materials.old.take().filter(|&(place, _)| place == segment) {
                        Some((_, old)) => old,
                        None => {
                            let old = record.version.as_ref().expect("old rows are a version's");
                            self.load_segment(record, &old.segments[segment], &old.placement).await?
                        }
                    };
                    materials.old = Some((segment, old.clone()));
                    Box::new(move |draft| draft.add_old(&old, rows, &to_remove))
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
        // The segments of one placement verify a transposed product with the same secret vectors.
        let in_effect = record.segments().first().filter(|old| old.id.placement == placement.id);
        let sibling = match in_effect
            .or(materials.first.as_ref())
            .filter(|_| record.layout.numbers.is_transposable())
        {
            Some(sibling) => Some(self.segment_sketch(record, sibling, &placement).await?),
            None => None,
        };
        let layout = record.layout.clone();
        let opening = blocking(move || {
            let segment = Segment::open(Arc::unwrap_or_clone(object), id, &placement)?;
            Some((segment.draw_sketch(&layout, sibling.as_deref()), segment))
        });
        let (sketch, segment) =
            opening.await.ok_or_else(|| Problem::internal("a new segment does not open"))?;
        let (sketch_words, storage_key) = (sketch.cols(), self.blobs.key_id());
        self.blobs.put(&sketch_object(id), Arc::new(sketch)).await?;
        let info = segment.info(stored_rows, sketch_words, storage_key);
        materials.first.get_or_insert_with(|| info.clone());
        Ok((Arc::new(segment), info))
    }

    pub(super) async fn load_segment(
        &self,
        record: &Record,
        info: &SegmentInfo,
        placement: &Placement,
    ) -> Result<Arc<Segment>, Problem> {
        let object = self
            .blobs
            .get(&rows_object(info.id), info.rows_size(record.layout.cols()))
            .await
            .map_err(explain)?;
        let (id, placement) = (info.id, placement.clone());
        let segment = blocking(move || Segment::open(object, id, &placement)).await;
        segment.filter(|segment| segment.rows() == info.rows).map(Arc::new).ok_or_else(damaged)
    }

    /// The sketch of these consecutive segments together.
    pub(super) async fn run_sketch(
        &self,
        record: &Record,
        run: &[SegmentInfo],
        placement: &Placement,
    ) -> Result<Arc<RunSketch>, Problem> {
        if let [only] = run {
            return self.segment_sketch(record, only, placement).await;
        }
        let (key, ids) = ((run[0].id, true), run.iter().map(|info| info.id));
        if let Some(cached) =
            self.state.sketches.get(&key).filter(|cached| ids.clone().eq(cached.segments.iter().copied()))
        {
            return Ok(cached.sketch);
        }
        let sizes = run.iter().map(|info| info.sketch_size().bytes());
        let at_once = if sizes.clone().all(|bytes| bytes as u64 <= UNCOUNTED_BYTES) {
            self.blobs.reads_at_once()
        } else {
            1
        };
        let loading = Vec::from_iter(run.iter().map(|info| self.segment_sketch(record, info, placement)));
        let parts: Vec<_> = stream::iter(loading).buffered(at_once).try_collect().await?;
        let sketch = Arc::new(
            compute(sizes.sum::<usize>() / 4, move || RunSketch::join(&parts)).await.ok_or_else(damaged)?,
        );
        let bytes = record.layout.sketch_bytes(run.iter().map(|info| info.rows).sum());
        self.state
            .sketches
            .insert(key, CachedSketch { segments: ids.collect(), sketch: sketch.clone(), bytes });
        Ok(sketch)
    }

    async fn segment_sketch(
        &self,
        record: &Record,
        info: &SegmentInfo,
        placement: &Placement,
    ) -> Result<Arc<RunSketch>, Problem> {
        let load = async {
            let object =
                self.blobs.get(&sketch_object(info.id), info.sketch_size()).await.map_err(explain)?;
            let (own, placement, layout) = (info.clone(), placement.clone(), record.layout.clone());
            let sketch = blocking(move || RunSketch::open(&object, &own, &placement, &layout))
                .await
                .ok_or_else(damaged)?;
            let bytes = info.sketch_size().bytes() as u64;
            Ok::<_, Problem>(CachedSketch { segments: [info.id].into(), sketch: Arc::new(sketch), bytes })
        };
        Ok(self.state.sketches.get_or_insert_async(&(info.id, false), load).await?.sketch)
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
