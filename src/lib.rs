//! Secure distributed matrix multiplication.

mod field;
mod format;
mod matrix;
