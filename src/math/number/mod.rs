//! Integers, floats, residues and extension-field elements to prime fields and back.
//!
//! Every job becomes a product of integer matrices, whose entries lie in an interval that public facts
//! fix. [`Arithmetic`] holds those facts, [`Operands`] gives the integers' residues modulo any prime, and
//! [`Assembler`] turns the product's residues into the result.

mod arithmetic;
mod assembler;
mod crt;
mod entry;
mod error;
mod expansion;
mod extent;
mod float;
mod operands;
mod residue;
mod scale;
mod summary;
#[cfg(test)]
mod tests;
mod window;

pub(crate) use arithmetic::{Arithmetic, Operand, Spec};
pub(crate) use assembler::Assembler;
pub(crate) use error::NumberError;
pub(crate) use operands::Operands;
pub(crate) use summary::{Summary, check_bits};
