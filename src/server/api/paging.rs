//! Lists in pages: the `cursor` and `limit` parameters. A cursor is the id of a page's last item.

use super::extract::is_id;
use crate::protocol::problem::{Kind, Problem};

pub(super) struct Page {
    cursor: Option<String>,
    limit: u64,
}

impl Page {
    pub(super) fn new(cursor: Option<String>, limit: Option<u64>) -> Result<Self, Problem> {
        let limit = limit.unwrap_or(50);
        if !(1..=500).contains(&limit) {
            return Err(Kind::InvalidRequest.because("`limit` must be from 1 to 500"));
        }
        if !cursor.as_deref().is_none_or(is_id) {
            return Err(Kind::InvalidRequest.because("`cursor` must be a page's `next_cursor`"));
        }
        Ok(Self { cursor, limit })
    }

    pub(super) fn cursor(&self) -> Option<&str> {
        self.cursor.as_deref()
    }

    /// One more than the page holds, which tells whether another page follows.
    pub(super) fn to_fetch(&self) -> u64 {
        self.limit + 1
    }

    /// Cuts what was fetched to the page, and gives the next page's cursor.
    pub(super) fn cut<T>(&self, items: &mut Vec<T>, id: impl Fn(&T) -> &String) -> Option<String> {
        let has_more = items.len() as u64 > self.limit;
        items.truncate(self.limit as usize);
        items.last().filter(|_| has_more).map(|last| id(last).clone())
    }
}
