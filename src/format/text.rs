//! A window on streaming text, which grows only to hold the longest line or token.

use std::io::{self, Read};

use memchr::{memchr, memchr2};

use super::budget::Budget;
use super::error::{ReadError, Result, invalid};
use super::source::Bytes;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(super) struct Text<'a, 'b> {
    source: Bytes<'a>,
    budget: &'a Budget<'b>,
    /// `buffer[start..end]` has been received and not consumed.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    lines_read: usize,
    /// How the lines start that part the text into sections, if any do.
    heading: Option<&'static [u8]>,
}

/// A line without its end, and its number from 1.
#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    pub number: usize,
    pub bytes: &'a [u8],
}

impl<'a, 'b> Text<'a, 'b> {
    /// The window starts small for the sake of small matrices, and doubles up to `USUAL_WINDOW`.
    const FIRST_WINDOW: usize = 4 << 10;
    const USUAL_WINDOW: usize = 128 << 10;

    pub(super) fn new(source: Bytes<'a>, budget: &'a Budget<'b>) -> Self {
        Self { source, budget, buffer: Vec::new(), start: 0, end: 0, lines_read: 0, heading: None }
    }

    #[inline]
    pub(super) fn window(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Consumes the window's first `len` bytes.
    #[inline]
    pub(super) fn consume(&mut self, len: usize) -> &[u8] {
        self.start += len;
        &self.buffer[self.start - len..self.start]
    }

    /// Adds to the window, or returns false at the end of the text.
    pub(super) fn fill(&mut self) -> Result<bool> {
        if self.end == self.buffer.len() {
            self.buffer.copy_within(self.start.., 0);
            (self.start, self.end) = (0, self.end - self.start);
            if self.buffer.len() < Self::USUAL_WINDOW.max(2 * self.end) {
                let len = Self::FIRST_WINDOW.max(2 * self.buffer.len());
                // Buffers that double can fill a budget to the byte, and the allocator rounds each one up.
                self.budget.charge(len / 8, 1)?;
                self.budget.grow(&mut self.buffer, len)?;
                self.buffer.resize(len, 0);
            }
        }
        let len = self.source.read(&mut self.buffer[self.end..]).map_err(ReadError::from_source)?;
        self.end += len;
        Ok(len > 0)
    }

    /// Widens the window to `len` bytes, if the text has as many.
    pub(super) fn look_ahead(&mut self, len: usize) -> Result<&[u8]> {
        while self.window().len() < len && self.fill()? {}
        Ok(&self.window()[..len.min(self.end - self.start)])
    }

    /// The offset of the first byte from `from` on that `search` finds, or else of the text's end.
    #[inline]
    pub(super) fn find(&mut self, mut from: usize, search: impl Fn(&[u8]) -> Option<usize>) -> Result<usize> {
        loop {
            if let Some(offset) = search(&self.window()[from..]) {
                return Ok(from + offset);
            }
            from = self.window().len();
            if !self.fill()? {
                return Ok(from);
            }
        }
    }

    /// Drops byte-order marks, and shows how the text opens after any white space.
    pub(super) fn opening(&mut self) -> Result<&[u8]> {
        while self.look_ahead(BYTE_ORDER_MARK.len())? == BYTE_ORDER_MARK {
            self.consume(BYTE_ORDER_MARK.len());
        }
        let first = self.find(0, |bytes| bytes.iter().position(|byte| !byte.is_ascii_whitespace()))?;
        match &self.look_ahead(first + 64)?[first..] {
            [] => Err(invalid("the file is empty")),
            opening => Ok(opening),
        }
    }

    /// Makes [`Self::line`] stop short of each line that starts so, as if the text ended there.
    pub(super) fn part_at(&mut self, heading: &'static [u8]) {
        self.heading = Some(heading);
    }

    /// Passes over what is left of this section, and gives the next one's heading.
    pub(super) fn next_section(&mut self) -> Result<Option<Line<'_>>> {
        while self.line()?.is_some() {}
        self.any_lines(|_| false, |_, _| false)
    }

    /// The next line, ended by LF, CRLF or CR.
    pub(super) fn line(&mut self) -> Result<Option<Line<'_>>> {
        self.joined_lines(|_| false, |_, _| false)
    }

    /// While `goes_on` says so of a line, the next is joined to it, unless `stands_alone` finds
    /// otherwise from the first line and the few dozen below it.
    pub(super) fn joined_lines(
        &mut self,
        goes_on: impl FnMut(&[u8]) -> bool,
        stands_alone: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<Option<Line<'_>>> {
        if let Some(heading) = self.heading
            && self.look_ahead(heading.len())? == heading
        {
            return Ok(None);
        }
        self.any_lines(goes_on, stands_alone)
    }

    fn any_lines(
        &mut self,
        mut goes_on: impl FnMut(&[u8]) -> bool,
        mut stands_alone: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<Option<Line<'_>>> {
        if self.look_ahead(1)?.is_empty() {
            return Ok(None);
        }
        let number = self.lines_read + 1;
        let mut from = 0;
        loop {
            let end = self.line_end(from)?;
            let ending = &self.look_ahead(end + 2)?[end..];
            let next = end + if ending == b"\r\n" { 2 } else { ending.len().min(1) };
            self.lines_read += 1;
            let mut is_last = !goes_on(&self.window()[from..end]);
            if !is_last && from == 0 {
                let below_end = self.end_of_lines(next)?;
                is_last = stands_alone(&self.window()[..end], &self.window()[next..below_end]);
            }
            if is_last || next == end {
                return Ok(Some(Line { number, bytes: &self.consume(next)[..end] }));
            }
            from = next;
        }
    }

    /// The offset at which a few dozen lines from `from` on end, or the first of them with a quote.
    fn end_of_lines(&mut self, from: usize) -> Result<usize> {
        const LINE_ENDS: usize = 64;
        const ENOUGH_BYTES: usize = 64 << 10;
        let mut end = self.line_end(from)?;
        let mut start = from;
        for _ in 1..LINE_ENDS {
            let window = self.window();
            if end == window.len() || end - from > ENOUGH_BYTES || window[start..end].contains(&b'"') {
                break;
            }
            start = end + 1;
            end = self.line_end(start)?;
        }
        Ok(end)
    }

    /// The offset at which the line that goes on at `from` ends.
    pub(super) fn line_end(&mut self, from: usize) -> Result<usize> {
        self.find(from, |bytes| memchr2(b'\n', b'\r', bytes))
    }

    /// The next line, where only LF ends one.
    pub(super) fn line_to_feed(&mut self) -> Result<Option<Line<'_>>> {
        let end = self.find(0, |bytes| memchr(b'\n', bytes))?;
        let next = self.window().len().min(end + 1);
        self.lines_read += 1;
        Ok((next > 0).then_some(Line { number: self.lines_read, bytes: &self.consume(next)[..end] }))
    }
}

/// For a binary file whose reader must look ahead. Once the window is used up, bytes pass it by.
impl Read for Text<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.window().is_empty() {
            return self.source.read(buffer);
        }
        let len = self.window().read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
