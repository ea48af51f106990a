//! Writing one object to a bucket, whole or in parts.

use std::{collections::VecDeque, io, sync::Arc, time::Duration};

use bytes::Bytes;
use object_store::{MultipartUpload, ObjectStoreExt, PutPayload, PutResult, path::Path};
use tokio_util::sync::CancellationToken;

use super::{
    Result,
    bucket::Bucket,
    codec::{CHUNK, Encoder},
};
use crate::server::resources::{compute, joined};

const CHUNKS_PER_PART: usize = 16;
/// Every part but the last has exactly this size, as Cloudflare R2 demands.
const PART_BYTES: usize = CHUNKS_PER_PART * CHUNK;
/// Bytes a second below which a write counts as stuck.
const SLOWEST: u64 = 16 << 10;

pub(super) async fn write(bucket: &Bucket, path: Path, encoder: Encoder) -> Result<PutResult> {
    let mut parts = Parts::new(encoder);
    if parts.encoder.len() <= PART_BYTES {
        parts.encode_more().await;
        let whole = PutPayload::from_iter(parts.encoded);
        return in_time(bucket, whole.content_length(), bucket.writer.put(&path, whole)).await;
    }
    // A task of its own, which aborts the upload when this future is dropped. The store would
    // otherwise keep the parts, and no listing shows them.
    let abandoned = CancellationToken::new();
    let _on_drop = abandoned.clone().drop_guard();
    let bucket = bucket.clone();
    let task = tokio::spawn(async move {
        let mut upload = in_time(&bucket, 0, bucket.writer.put_multipart(&path)).await?;
        let sent = abandoned.run_until_cancelled(send_parts(&bucket, &mut *upload, parts)).await;
        let sent = sent.unwrap_or_else(|| Err(io::Error::from(io::ErrorKind::Interrupted).into()));
        if sent.is_err() {
            let _ = in_time(&bucket, 0, upload.abort()).await;
        }
        sent
    });
    joined(task.await).await
}

async fn send_parts(
    bucket: &Bucket,
    upload: &mut dyn MultipartUpload,
    mut parts: Parts,
) -> Result<PutResult> {
    while let Some(part) = parts.next().await {
        in_time(bucket, part.content_length(), upload.put_part(part)).await?;
    }
    // A store may take minutes to join the parts.
    in_time(bucket, PART_BYTES, upload.complete()).await
}

/// Allows the time to send that many bytes slowly, and then the store's usual silence.
async fn in_time<T>(
    bucket: &Bucket,
    bytes: usize,
    request: impl Future<Output = object_store::Result<T>>,
) -> Result<T> {
    let limit = bucket.timeout + Duration::from_secs(bytes as u64 / SLOWEST);
    Ok(tokio::time::timeout(limit, request).await.map_err(io::Error::from)??)
}

/// An object's bytes, cut into parts. Its header and tags keep chunks from ending where parts do.
struct Parts {
    encoder: Arc<Encoder>,
    next_chunk: usize,
    encoded: VecDeque<Bytes>,
}

impl Parts {
    fn new(encoder: Encoder) -> Self {
        Self { encoder: Arc::new(encoder), next_chunk: 0, encoded: VecDeque::new() }
    }

    async fn encode_more(&mut self) {
        let encoder = self.encoder.clone();
        let chunks = self.next_chunk..self.next_chunk + CHUNKS_PER_PART;
        self.next_chunk = chunks.end;
        self.encoded.extend(compute(encoder.len(), move || encoder.encode(chunks)).await);
    }

    async fn next(&mut self) -> Option<PutPayload> {
        self.encode_more().await;
        let mut pieces = Vec::new();
        let mut room = PART_BYTES;
        while room > 0
            && let Some(mut piece) = self.encoded.pop_front()
        {
            if piece.len() > room {
                self.encoded.push_front(piece.split_off(room));
            }
            room -= piece.len();
            pieces.push(piece);
        }
        (room < PART_BYTES).then(|| pieces.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        math::matrix::{Entries, Matrix},
        server::store::StorageKeys,
    };

    #[tokio::test]
    async fn parts_are_equal_and_add_up_to_the_object() {
        // Around the length at which the header and the checksums spill into a third part.
        let overhead = 72 + 4 * 2 * CHUNKS_PER_PART;
        for (len, count) in
            [(2 * PART_BYTES - overhead, 2), (2 * PART_BYTES - overhead + 1, 3), (2 * PART_BYTES + 1, 3)]
        {
            let matrix = Matrix::from_entries(1, len, Entries::U8(vec![7; len]));
            let mut parts = Parts::new(Encoder::new(Arc::new(matrix), "name", &StorageKeys::default()));
            let whole = parts.encoder.encode(0..99).concat();
            let mut sent = Vec::new();
            while let Some(part) = parts.next().await {
                sent.push(Bytes::from(part));
            }
            assert_eq!(sent.len(), count);
            assert!(sent.iter().eq(whole.chunks(PART_BYTES)));
        }
    }
}
