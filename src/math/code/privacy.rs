//! What a code must hide.

use super::Side;

/// Any `t` workers together learn nothing of either operand, except one that is `public`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Privacy {
    pub t: usize,
    pub public: Option<Side>,
}

impl Privacy {
    /// Both operands hidden from any `t` workers.
    pub(super) fn full(t: usize) -> Self {
        Self { t, public: None }
    }

    /// The masks that A takes, and those that B takes.
    pub(super) fn masks(self) -> [usize; 2] {
        [Side::Left, Side::Right].map(|side| if self.public == Some(side) { 0 } else { self.t })
    }

    /// The same demand, seen on BᵀAᵀ.
    pub(super) fn transposed(self) -> Self {
        let other = |side| if side == Side::Left { Side::Right } else { Side::Left };
        Self { t: self.t, public: self.public.map(other) }
    }
}
