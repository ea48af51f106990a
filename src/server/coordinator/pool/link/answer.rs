//! A worker's answer: read whole, or decoded band by band as it arrives.

use bytes::Bytes;
use reqwest::{Response, header};

use super::{CallError, LinkError, Request};
use crate::{
    engine::{CHUNK_BYTES, cuts},
    math::field::Shape,
    protocol::wire::{ResidueBuffer, WireError},
    server::{coordinator::Metrics, resources::compute},
};

/// The product of this shape, or its digest if the request decodes on arrival.
pub(super) async fn read(
    reply: Response,
    request: &Request,
    shape: Shape,
    metrics: &Metrics,
) -> Result<Vec<u32>, LinkError> {
    if reply.content_length().is_some_and(|bytes| bytes != shape.product_bytes()) {
        return Err(WireError::Short.into());
    }
    let is_text = is_labelled_as_text(&reply);
    let mut body = AnswerBody { reply, metrics, unread: Bytes::new(), is_printable_text: is_text };
    let mut outcome = match request.decodes_on_arrival() {
        true => body.decode(request, shape).await,
        false => body.fill(ResidueBuffer::new(request.prime(), shape.rows * shape.cols)).await,
    };
    if matches!(outcome, Ok(_) | Err(LinkError::Answer(WireError::Entry))) {
        match body.next(1).await {
            Ok(rest) if rest.is_empty() => {}
            Ok(_) => return Err(WireError::Long.into()),
            Err(error) => outcome = Err(error),
        }
    }
    // A proxy's page can have an answer's length by chance, and even read as residues.
    match outcome {
        Ok(_) if body.is_printable_text => Err(LinkError::Text),
        Err(LinkError::Broken(cause)) if request.decodes_on_arrival() => Err(LinkError::BrokenOff(cause)),
        Err(LinkError::Answer(_)) if is_text => Err(LinkError::Text),
        outcome => outcome,
    }
}

fn is_labelled_as_text(reply: &Response) -> bool {
    let media_type = reply.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    media_type.is_some_and(|name| ["text/", "json", "xml"].iter().any(|word| name.contains(word)))
}

struct AnswerBody<'a> {
    reply: Response,
    metrics: &'a Metrics,
    unread: Bytes,
    /// Whether it is labelled as text, and has been printable so far.
    is_printable_text: bool,
}

impl AnswerBody<'_> {
    /// An entry that is no residue is a lie only in a whole answer, so the rest is read all the same.
    async fn decode(&mut self, request: &Request, shape: Shape) -> Result<Vec<u32>, LinkError> {
        let mut digest = Ok(Vec::new());
        let mut band = Vec::new();
        for rows in cuts(shape.rows, (CHUNK_BYTES / 4 / shape.cols).max(1)) {
            let buffer =
                ResidueBuffer::reusing(request.prime(), rows.len() * shape.cols, std::mem::take(&mut band));
            match (self.fill(buffer).await, &mut digest) {
                (Ok(words), Ok(digest)) => {
                    let request = request.clone();
                    let decoded;
                    (decoded, band) =
                        compute(2 * words.len(), move || (request.decode(rows, &words), words)).await;
                    digest.extend(decoded?);
                }
                (Ok(words), Err(_)) => band = words,
                (Err(error @ LinkError::Answer(WireError::Entry)), _) => digest = Err(error),
                (Err(error), _) => return Err(error),
            }
        }
        digest
    }

    async fn fill(&mut self, mut buffer: ResidueBuffer) -> Result<Vec<u32>, LinkError> {
        while buffer.missing_bytes() > 0 {
            let chunk = self.next(buffer.missing_bytes()).await?;
            if chunk.is_empty() {
                break;
            }
            let is_printable = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
            self.is_printable_text = self.is_printable_text && chunk.iter().all(is_printable);
            buffer.push(&chunk)?;
        }
        Ok(buffer.finish()?)
    }

    /// Up to `most` bytes, and none only at the end.
    async fn next(&mut self, most: usize) -> Result<Bytes, LinkError> {
        while self.unread.is_empty() {
            let Some(chunk) = self.reply.chunk().await.map_err(CallError::from)? else { break };
            self.metrics.bytes_received.inc_by(chunk.len() as u64);
            self.unread = chunk;
        }
        Ok(self.unread.split_to(most.min(self.unread.len())))
    }
}
