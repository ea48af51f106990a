//! The mathematics: fields, numbers, codes and typed matrices. It is synchronous and does no I/O.

pub(crate) mod code;
pub(crate) mod field;
pub(crate) mod matrix;
pub(crate) mod number;

use self::{code::Side, number::Operand};

impl From<Operand> for Side {
    fn from(operand: Operand) -> Self {
        if operand == Operand::A { Self::Left } else { Self::Right }
    }
}

impl From<Side> for Operand {
    fn from(side: Side) -> Self {
        if side == Side::Left { Self::A } else { Self::B }
    }
}
