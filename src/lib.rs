//! Secure distributed matrix multiplication.

mod code;
mod field;
mod format;
mod matrix;
mod number;
