//! Small inline inputs, passed from a job's submission to its run without reading them back.
//!
//! They are stored all the same. For a small job, two reads cost as much as its arithmetic.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
};

use crate::math::matrix::{Matrix, MatrixSize};

const LARGEST_BYTES: usize = 64 << 10;
const KEPT: usize = 64;

#[derive(Default)]
pub(super) struct Handoff(Mutex<VecDeque<(String, Arc<Matrix>)>>);

impl Handoff {
    pub(super) fn offer(&self, name: &str, matrix: &Arc<Matrix>) {
        if MatrixSize::of(matrix).bytes() <= LARGEST_BYTES {
            let mut recent = self.0.lock().unwrap();
            recent.truncate(KEPT - 1);
            recent.push_front((name.into(), matrix.clone()));
        }
    }

    /// Those that another coordinator ran are never taken, and must not linger.
    pub(super) fn clear(&self) {
        self.0.lock().unwrap().clear();
    }

    pub(super) fn take(&self, name: &str) -> Option<Matrix> {
        let mut recent = self.0.lock().unwrap();
        let place = recent.iter().position(|(kept, _)| kept == name)?;
        recent.remove(place).map(|(_, matrix)| Arc::unwrap_or_clone(matrix))
    }
}
