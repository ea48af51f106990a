//! A left operand whose masks serve several maskings, so that workers can keep their share of it.
//!
//! Each of those maskings has a right operand and right masks of its own. A domain has one point of
//! them all, so it sees the same left share each time, and T domains see no more of A than they
//! would in one.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, OnceLock, Weak},
};

use super::{Code, Masked, Side};
use crate::math::field::Mat;

#[derive(Default)]
pub(crate) struct ReusedLeft {
    masked: OnceLock<Arc<Masked>>,
    /// The point of each domain that has been assigned one.
    points: Mutex<HashMap<Arc<str>, usize>>,
}

impl ReusedLeft {
    /// The first call draws the masks. Later ones must be for the same operand.
    pub(super) fn masked(&self, code: &Arc<Code>, a: impl FnOnce() -> Mat) -> Arc<Masked> {
        let masked = self.masked.get_or_init(|| Arc::new(Masked::fresh(code.clone(), Side::Left, a())));
        assert!(Arc::ptr_eq(&masked.code, code));
        masked.clone()
    }

    /// Gives the domain this point for good, unless it has another.
    pub(super) fn bind(&self, domain: &Arc<str>, point: usize) -> bool {
        *self.points.lock().unwrap().entry(domain.clone()).or_insert(point) == point
    }
}

/// Names a [`ReusedLeft`], and does not keep its masks alive.
#[derive(Clone)]
pub(crate) struct LeftId(pub(super) Weak<ReusedLeft>);

impl LeftId {
    /// Whether some masking may still need it.
    pub(crate) fn is_in_use(&self) -> bool {
        self.0.strong_count() > 0
    }
}

impl PartialEq for LeftId {
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr_eq(&other.0)
    }
}
