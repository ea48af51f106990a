//! Secure distributed matrix multiplication: exact products from workers that learn nothing.
//!
//! Two matrices are masked into shares, each worker multiplies one, and the product is decoded from
//! the answers and verified. Any T workers together learn nothing, and any S may fail or lie.
//!
//! Most users want the `sdmm` command, which runs this as an HTTP service. The library runs the same
//! codes with no server: [`multiply_with`] hands each share to your own transport, and [`multiply`]
//! plays the workers itself.
//!
//! ```
//! use sdmm::{Matrix, Options};
//!
//! let a = Matrix::new(2, 2, vec![1_i64, 2, 3, 4])?;
//! let b = Matrix::new(2, 1, vec![5_i64, 6])?;
//! let product = sdmm::multiply(&a, &b, &Options::new().colluders(2).stragglers(1))?;
//! assert_eq!(product.matrix.as_slice::<i64>(), Some(&[17, 39][..]));
//! assert_eq!(product.workers, 6);
//! # Ok::<(), sdmm::Error>(())
//! ```

// Without the server, the parts of the lower layers that only it calls are unused.
#![cfg_attr(not(feature = "server"), allow(unused))]

// The layers. `docs/architecture.md` gives their order, and `tests/layers.rs` holds it.
#[cfg(feature = "server")]
mod cli;
mod engine;
mod format;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod library;
mod math;
mod protocol;
#[cfg(feature = "server")]
mod server;
#[cfg(all(test, feature = "server"))]
mod simulation;

#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::run_command;
pub use format::Format;
pub use library::{Element, Error, Options, Product, answer, multiply, multiply_with};
pub use math::{
    code::{Partition, Scheme},
    matrix::{Dtype, Matrix},
    number::{Operand, Precision},
};
