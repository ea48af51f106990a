//! Secure distributed matrix multiplication.

mod field;
mod matrix;
