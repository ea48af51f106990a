//! The mathematics: fields, numbers, codes and typed matrices. It is synchronous and does no I/O.

pub(crate) mod code;
pub(crate) mod field;
pub(crate) mod matrix;
pub(crate) mod number;
