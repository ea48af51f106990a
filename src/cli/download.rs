//! Fetching a product, through broken connections, and only ever whole.

use std::io::{self, Write};

use anyhow::ensure;
use indicatif::ProgressBar;
use reqwest::RequestBuilder;
use tokio::sync::Mutex;

use crate::{
    format::Format,
    protocol::{client::Client, report::Size},
};

/// An `.npy` file starts with this many bytes, of which the last two give the header's length.
const NPY_PREAMBLE: usize = 10;

pub(super) struct Download<'a> {
    format: Format,
    size: Size,
    out: &'a mut dyn Write,
    bar: ProgressBar,
    written: Tally,
}

/// What is known of some bytes without keeping them.
#[derive(Default)]
struct Tally {
    bytes: u64,
    lines: u64,
    start: Vec<u8>,
    checksum: crc32fast::Hasher,
}

impl<'a> Download<'a> {
    pub(super) fn new(format: Format, size: Size, out: &'a mut dyn Write, bar: ProgressBar) -> Self {
        Self { format, size, out, bar, written: Tally::default() }
    }

    pub(super) async fn fetch(
        self,
        client: &Client,
        request: impl Fn() -> RequestBuilder,
    ) -> anyhow::Result<()> {
        let this = Mutex::new(self);
        let attempt = || async { this.lock().await.attempt(client, request()).await };
        client.with_retries(attempt, |error| error.downcast_ref()).await
    }

    /// A pipe cannot be rewound, so a later attempt passes over what the earlier ones wrote.
    async fn attempt(&mut self, client: &Client, request: RequestBuilder) -> anyhow::Result<()> {
        let mut reply = client.send(request).await?;
        if let Some(length) = reply.content_length() {
            self.bar.set_length(length);
        }
        let mut repeated = Tally::default();
        let mut to_repeat = self.written.bytes;
        while let Some(chunk) = reply.chunk().await.map_err(|error| client.unreachable(&error))? {
            let (old, new) = chunk.split_at(to_repeat.min(chunk.len() as u64) as usize);
            repeated.add(old);
            to_repeat -= old.len() as u64;
            if to_repeat == 0 && !old.is_empty() {
                ensure!(
                    repeated.checksum() == self.written.checksum(),
                    "the server sent other bytes the second time; fetch the product again"
                );
            }
            self.out.write_all(new)?;
            self.written.add(new);
            self.bar.set_position(self.written.bytes);
        }
        // A proxy may hide the length, or end a reply properly that reached it cut off.
        if !self.written.is_whole(self.format, self.size) {
            let cause = io::Error::other(format!("the product ended after {} bytes", self.written.bytes));
            return Err(client.unreachable(&cause).into());
        }
        Ok(self.out.flush()?)
    }
}

impl Tally {
    fn add(&mut self, bytes: &[u8]) {
        self.start.extend(bytes.iter().take(NPY_PREAMBLE - self.start.len()));
        self.bytes += bytes.len() as u64;
        self.lines += memchr::memchr_iter(b'\n', bytes).count() as u64;
        self.checksum.update(bytes);
    }

    fn checksum(&self) -> u32 {
        self.checksum.clone().finalize()
    }

    /// Each text format ends with a line break, and has a known number of them.
    fn is_whole(&self, format: Format, size: Size) -> bool {
        let (rows, cols) = (size.rows as u64, size.cols as u64);
        match format {
            Format::Json => self.lines == 1,
            Format::Csv => self.lines == rows,
            Format::Mtx => self.lines == 2 + rows * cols,
            Format::Npy => {
                let Some(&[low, high]) = self.start.get(NPY_PREAMBLE - 2..) else { return false };
                let header = NPY_PREAMBLE + usize::from(u16::from_le_bytes([low, high]));
                self.bytes == (header + size.matrix_size().bytes()) as u64
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Matrix;

    #[test]
    fn no_part_of_a_file_passes_for_the_whole() {
        let matrix = Matrix::new(2, 3, vec![1_i64, 10, -22, 333, 10, 4444]).unwrap();
        for &format in Format::ALL {
            let mut file = Vec::new();
            crate::format::write(&matrix, format, &mut file).unwrap();
            let mut tally = Tally::default();
            for byte in file {
                assert!(!tally.is_whole(format, Size::of(&matrix)), "{format:?} at {}", tally.bytes);
                tally.add(&[byte]);
            }
            assert!(tally.is_whole(format, Size::of(&matrix)), "{format:?}");
        }
    }
}
