//! One rewrite of a hosted matrix, under its lease: new segments are made, stored and sent, and then
//! take effect together. A crash at any point leaves the last version whole, and starting again
//! draws new names and new masks.

use std::sync::{Arc, Mutex};

use backon::Retryable;
use serde::{Deserialize, Serialize};

use super::{
    damaged_segment,
    form::Snapshot,
    query::segment_problem,
    rows_object,
    sending::{Refusal, Sender},
    sketch_object,
};
use crate::{
    engine::hosted::{Draft, Placement, Rewrite, Segment, SegmentId, SegmentInfo, Span, Version},
    math::matrix::Matrix,
    protocol::{
        problem::{Kind, Problem},
        report::{Size, to_json},
    },
    server::{
        coordinator::{Coordinator, UNTIL_IT_WORKS},
        resources::blocking,
        store::{self, Lease, NewVersion},
    },
};

/// What the holder of a lease is doing, as the database keeps it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Activity {
    pub is_refresh: bool,
    pub segments_done: usize,
    pub segments: usize,
}

/// The rows that came with a change.
pub(super) struct Upload {
    pub id: String,
    pub size: Size,
    pub transposed: bool,
}

pub(super) struct Placing<'a> {
    pub coordinator: &'a Arc<Coordinator>,
    pub snapshot: &'a Snapshot,
    pub lease: &'a Lease,
    pub activity: &'a Mutex<Option<Activity>>,
    /// The segments that it has begun, for whoever must clean up after it.
    pub drafts: &'a Mutex<Vec<SegmentId>>,
    pub placement: Placement,
    pub rewrite: Rewrite,
    pub upload: Option<Upload>,
    /// The change that this puts into effect, if any.
    pub settles: Option<i64>,
}

/// What the spans of new segments are read from.
#[derive(Default)]
struct Sources {
    upload: Option<Arc<Matrix>>,
    /// The old segment that was read last, by its place.
    segment: Option<(usize, Arc<Segment>)>,
}

impl Placing<'_> {
    pub(super) async fn run(&self) -> Result<(), Problem> {
        let drafts: Vec<_> =
            self.rewrite.heights().map(|rows| (self.placement.new_segment(), rows)).collect();
        let ids: Vec<_> = drafts.iter().map(|&(id, _)| id).collect();
        let is_refresh =
            self.snapshot.version.as_ref().is_some_and(|version| version.placement != self.placement);
        let activity = Activity { is_refresh, segments_done: 0, segments: drafts.len() };
        *self.activity.lock().unwrap() = Some(activity);
        if !self.coordinator.db.announce_drafts(self.lease, &to_json(&ids), &to_json(&activity)).await? {
            return Err(lease_lost());
        }
        *self.drafts.lock().unwrap() = ids.clone();
        match self.place_all(&drafts).await {
            Ok(placed) => self.commit(placed).await,
            Err(problem) => {
                self.coordinator.discard_segments(ids).await;
                Err(problem)
            }
        }
    }

    async fn place_all(&self, drafts: &[(SegmentId, usize)]) -> Result<Vec<SegmentInfo>, Problem> {
        let Self { coordinator, placement, .. } = self;
        let matrix = &*self.snapshot.matrix;
        let most_rows = self
            .rewrite
            .heights()
            .chain(self.snapshot.segments()[self.rewrite.replaced.clone()].iter().map(|old| old.rows));
        let working = coordinator.sizing(matrix, Some(placement)).working_bytes_per_row
            * most_rows.max().unwrap_or(0) as u64;
        let upload_bytes = self.upload.as_ref().map_or(0, |upload| upload.size.matrix_size().bytes() as u64);
        let _memory = coordinator.reserve_in_background(upload_bytes + working).await;

        let mut sources = Sources::default();
        if let Some(upload) = &self.upload {
            sources.upload =
                Some(Arc::new(coordinator.blobs.get(&upload.id, upload.size.matrix_size()).await?));
        }
        let mut balanced: Vec<_> = self.snapshot.segments().iter().map(|old| (old.id, old.rows)).collect();
        balanced.splice(self.rewrite.replaced.clone(), drafts.iter().copied());
        let sender = Sender { coordinator, matrix, placement, balanced: &balanced };
        let holdings = coordinator.holdings(matrix, Some(placement));
        let mut points = holdings.open_points(placement);
        let mut refusals = Vec::new();
        let mut placed = Vec::new();
        for (&(id, rows), spans) in drafts.iter().zip(&self.rewrite.segments) {
            let draft = self.draft(id, rows, spans, &mut sources).await?;
            let (info, segment) = self.store(id, draft).await?;
            let began = coordinator.hosts.now();
            for (point, refusal) in sender.send(id, &segment, &points).await {
                if refusal == Refusal::DatabaseAway {
                    return Err(Kind::Unavailable.because(refusal));
                }
                points.retain(|&other| other != point);
                coordinator.count_against(matrix, &placement.domains[point], began);
                refusals.push((point, refusal));
            }
            if !holdings.suffice(&points) {
                return Err(self.too_few_took_it(&refusals));
            }
            placed.push(info);
            self.activity.lock().unwrap().get_or_insert_default().segments_done = placed.len();
        }
        Ok(placed)
    }

    fn too_few_took_it(&self, refusals: &[(usize, Refusal)]) -> Problem {
        let domains = &self.placement.domains;
        let causes: Vec<_> = refusals
            .iter()
            .take(5)
            .map(|(point, refusal)| format!("domain {}: {refusal}", domains[*point]))
            .collect();
        let with_room: Vec<_> =
            (0..domains.len()).filter(|&point| !refusals.contains(&(point, Refusal::NoRoom))).collect();
        let is_for_want_of_room = !self.snapshot.matrix.codes[0].decodes(&with_room);
        let detail = format!("too few domains took their shares ({})", causes.join("; "));
        match is_for_want_of_room {
            true => Kind::NoRoom
                .because(detail + "; raise the workers' --max-held-bytes, or give them a --data-dir"),
            false => Kind::TooFewHolders.because(detail),
        }
    }

    async fn draft(
        &self,
        id: SegmentId,
        rows: usize,
        spans: &[Span],
        sources: &mut Sources,
    ) -> Result<Draft, Problem> {
        let matrix = &self.snapshot.matrix;
        let mut draft = Draft::new(
            id,
            &self.placement,
            &matrix.codes,
            (rows, matrix.form.cols),
            matrix.numbers.has_scales(),
        );
        let mut first_row = 0;
        for span in spans {
            let fill: Box<dyn FnOnce(&mut Draft) + Send> = match span.clone() {
                Span::Kept { segment, rows } => {
                    let old = self.old_segment(segment, sources).await?;
                    Box::new(move |draft| draft.copy_rows(first_row, &old, rows))
                }
                Span::Given(rows) => {
                    let upload = sources.upload.clone().expect("rows are given only with an upload");
                    let transposed = self.upload.as_ref().is_some_and(|upload| upload.transposed);
                    let matrix = matrix.clone();
                    Box::new(move |draft| {
                        let out = &mut draft.residues_mut(first_row..first_row + rows.len());
                        let scales = matrix.numbers.encode_rows(
                            &upload,
                            transposed,
                            rows,
                            &matrix.primes(),
                            matrix.form.native,
                            out,
                        );
                        draft.set_scales(first_row, &scales);
                    })
                }
            };
            let filling = blocking(move || {
                fill(&mut draft);
                draft
            });
            draft = filling.await;
            first_row += span.len();
        }
        Ok(draft)
    }

    async fn old_segment(&self, place: usize, sources: &mut Sources) -> Result<Arc<Segment>, Problem> {
        if let Some((_, segment)) = sources.segment.take().filter(|&(read, _)| read == place) {
            return Ok(sources.segment.insert((place, segment)).1.clone());
        }
        let version = self.snapshot.placed()?;
        let segment = self.coordinator.load_segment(self.snapshot, version, &version.segments[place]).await?;
        Ok(sources.segment.insert((place, segment)).1.clone())
    }

    /// The seed and the domains are durable before there is a [`Segment`] to make shares with.
    async fn store(&self, id: SegmentId, draft: Draft) -> Result<(SegmentInfo, Arc<Segment>), Problem> {
        let blobs = &self.coordinator.blobs;
        let object = Arc::new(draft.finish());
        let stored_rows = object.rows();
        blobs.put(&rows_object(id), object.clone()).await?;
        let placement = self.placement.clone();
        let opening = blocking(move || {
            let segment = Segment::open(Arc::unwrap_or_clone(object), id, &placement)?;
            Some((segment.draw_sketch(), segment))
        });
        let (sketch, segment) =
            opening.await.ok_or_else(|| Problem::internal("a new segment does not open"))?;
        let info = SegmentInfo {
            id,
            rows: segment.rows(),
            stored_rows,
            sketch_words: sketch.cols(),
            storage_key: blobs.key_id(),
        };
        blobs.put(&sketch_object(id), Arc::new(sketch)).await?;
        Ok((info, Arc::new(segment)))
    }

    async fn commit(&self, placed: Vec<SegmentInfo>) -> Result<(), Problem> {
        let mut segments = self.snapshot.segments().to_vec();
        let replaced: Vec<_> = segments.splice(self.rewrite.replaced.clone(), placed).collect();
        let version = Version { placement: self.placement.clone(), segments };
        let cols = self.snapshot.matrix.form.cols;
        let mut storage_keys: Vec<_> = version.segments.iter().map(|segment| &*segment.storage_key).collect();
        storage_keys.sort_unstable();
        storage_keys.dedup();
        let new = NewVersion {
            json: &to_json(&version),
            rows: version.rows() as u64,
            bytes: version.segments.iter().map(|segment| segment.stored_bytes(cols)).sum(),
            storage_keys,
            settles: self.settles,
        };
        let Self { coordinator, lease, .. } = self;
        let commit = || async {
            coordinator.retire(&lease.job, &replaced, cols).await?;
            coordinator.db.commit_hosted(lease, &new, store::now()).await
        };
        // A commit whose reply was lost looks like a lost lease. So nothing is discarded then, and
        // the sweep finds whichever segments are orphans.
        if !commit.retry(UNTIL_IT_WORKS).await? {
            return Err(lease_lost());
        }
        Ok(())
    }
}

impl Coordinator {
    pub(super) async fn load_segment(
        &self,
        snapshot: &Snapshot,
        version: &Version,
        info: &SegmentInfo,
    ) -> Result<Arc<Segment>, Problem> {
        let size = info.rows_size(snapshot.matrix.form.cols);
        let object = self.blobs.get(&rows_object(info.id), size).await.map_err(segment_problem)?;
        let (id, placement) = (info.id, version.placement.clone());
        let segment = blocking(move || Segment::open(object, id, &placement)).await;
        segment.filter(|segment| segment.rows() == info.rows).map(Arc::new).ok_or_else(damaged_segment)
    }
}

fn lease_lost() -> Problem {
    Kind::Unavailable.because("the matrix was erased, or another coordinator has taken the work over")
}
