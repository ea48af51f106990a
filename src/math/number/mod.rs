//! Integers, floats, residues and extension-field elements to prime fields and back.
//!
//! Every job becomes a product of integer matrices, whose entries lie in an interval that public facts
//! fix. [`Arithmetic`] holds those facts, [`Operands`] gives the integers' residues modulo any prime, and
//! [`Assembler`] turns the product's residues into the result. [`HostedNumbers`] does the same for one operand
//! at a time.

mod arithmetic;
mod assembler;
mod crt;
mod entry;
mod error;
mod expansion;
mod extent;
mod float;
mod hosted;
mod lines;
mod norms;
mod operands;
mod precision;
mod quantise;
mod residue;
mod restore;
mod scale;
mod scaling;
mod search;
mod summary;
#[cfg(test)]
mod tests;
mod top;
mod transposed;
mod window;

pub use arithmetic::Operand;
pub(crate) use arithmetic::{Arithmetic, Spec};
pub(crate) use assembler::Assembler;
pub(crate) use error::NumberError;
pub(crate) use hosted::{EncodedQuery, HostedNumbers};
pub(crate) use operands::Operands;
pub use precision::Precision;
pub(crate) use scale::Scale;
pub(crate) use search::Metric;
pub(crate) use summary::{Summary, check_bits};
pub(crate) use top::{Top, top};
pub(crate) use transposed::{FloatSums, FoldedQuery, RunScales, TransposedQuery};
