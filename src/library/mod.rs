//! The public library: one job, start to end, with no server and no async.

mod matrix;
mod options;
mod transport;

pub use matrix::Element;
pub use options::Options;

use crate::{
    engine::{TiledOperands, Tiling},
    format::Limits,
    math::{
        code::{self, Scheme},
        field,
        matrix::Matrix,
    },
    protocol::wire::{Header, ResidueBuffer, WireError},
};

/// Why there is no product. Its message says what to change, and never quotes an entry.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A matrix, a file, a share or the options cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The answers that were right did not determine the product.
    #[error("too many workers failed or lied; allow for more stragglers")]
    TooFewAnswers,
    /// Reading or writing failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

fn invalid(cause: impl ToString) -> Error {
    Error::Invalid(cause.to_string())
}

/// A verified product, and how it came about.
#[derive(Debug)]
#[non_exhaustive]
pub struct Product {
    /// Exact for integers and residues.
    pub matrix: Matrix,
    /// For floats: no entry errs by more than this.
    pub error_bound: Option<f64>,
    /// The code family that ran.
    pub scheme: Scheme,
    /// How many workers were sent a share.
    pub workers: usize,
    /// The workers that were caught giving a wrong answer.
    pub liars: Vec<usize>,
    /// What the caller should know, such as an entry rounded to zero.
    pub warnings: Vec<String>,
}

/// Multiplies through the whole protocol, with every worker played in this process.
///
/// That shows the protocol and adds no privacy. [`multiply_with`] uses real workers.
///
/// ```
/// use sdmm::{Matrix, Options};
///
/// let x = Matrix::new(3, 1, vec![0.5_f64, 1.5, 2.0])?;
/// let gram = sdmm::multiply(&x, &x, &Options::new().transpose_a(true))?;
/// assert_eq!(gram.matrix.as_slice::<f64>(), Some(&[6.5][..]));
/// # Ok::<(), sdmm::Error>(())
/// ```
pub fn multiply(a: &Matrix, b: &Matrix, options: &Options) -> Result<Product, Error> {
    multiply_with(a, b, options, |_, share| answer(share).ok())
}

/// Multiplies with workers that you reach yourself.
///
/// `ask(worker, share)` may be called several times for a worker, and calls for different workers
/// run at once, on threads of their own. `share` is the body of the worker protocol's
/// `POST /v1/multiply`, a whole product of its own. Return the body of the reply, or `None` for a
/// worker that failed. A call that hangs can hold up the product, so give it a timeout.
///
/// Privacy holds only if different `worker` numbers go to different trust domains, over encrypted
/// links.
///
/// ```
/// use sdmm::{Matrix, Options};
///
/// let a = Matrix::new(1, 2, vec![3_i32, 4])?;
/// let options = Options::new().transpose_b(true).stragglers(2);
/// let product = sdmm::multiply_with(&a, &a, &options, |worker, share| match worker {
///     0 => Some(vec![0; 4]), // lies
///     1 => None,             // never answers
///     _ => sdmm::answer(share).ok(),
/// })?;
/// assert_eq!(product.matrix.as_slice::<i64>(), Some(&[25][..]));
/// assert_eq!(product.liars, [0]);
/// # Ok::<(), sdmm::Error>(())
/// ```
pub fn multiply_with(
    a: &Matrix,
    b: &Matrix,
    options: &Options,
    ask: impl Fn(usize, &[u8]) -> Option<Vec<u8>> + Sync,
) -> Result<Product, Error> {
    let arithmetic = options.arithmetic(a, b).map_err(invalid)?;
    let (rows, cols) = arithmetic.result_size();
    check_entries("the product", rows, cols)?;
    let (shape, plan) = (arithmetic.shape(), code::plan(&options.request(&arithmetic)).map_err(invalid)?);
    // There are no tiles here, and an extension field makes the operands larger than the inputs.
    check_entries("A, over the prime field,", shape.rows, shape.inner)?;
    check_entries("B, over the prime field,", shape.inner, shape.cols)?;
    let operands = arithmetic.prepare(a.clone(), Some(b.clone()), plan.native).map_err(invalid)?;

    let error_bound = operands.error_bound();
    let warnings = operands.warnings();
    let source =
        TiledOperands { operands, codes: plan.codes().map_err(invalid)?, tiling: Tiling::uncut(shape) };
    let (matrix, liars) = transport::run(source, plan.workers, &ask)?;
    Ok(Product { matrix, error_bound, scheme: plan.scheme, workers: plan.workers, liars, warnings })
}

fn check_entries(what: &str, rows: usize, cols: usize) -> Result<(), Error> {
    let most = Limits::default().max_entries;
    if rows.saturating_mul(cols) <= most {
        return Ok(());
    }
    Err(invalid(format!(
        "{what} would be {rows} × {cols}, and the limit is {most} entries; multiply in parts"
    )))
}

fn residues(header: Header, bytes: &[u8], expected: u64) -> Result<Vec<u32>, WireError> {
    if (bytes.len() as u64) < expected {
        return Err(WireError::Short);
    }
    let mut buffer = ResidueBuffer::new(header.p, expected as usize / 4);
    buffer.push(bytes)?;
    buffer.finish()
}

/// Does a worker's work: the reply to one share, both in the form of the worker protocol.
///
/// ```
/// // Modulo 7: a 1 × 1 × 1 product, with 5 on the right and 3 on the left.
/// let share: Vec<u8> = [7_u32, 1, 1, 1, 5, 3].iter().flat_map(|word| word.to_le_bytes()).collect();
/// assert_eq!(sdmm::answer(&share)?, 1_u32.to_le_bytes());
/// # Ok::<(), sdmm::Error>(())
/// ```
pub fn answer(share: &[u8]) -> Result<Vec<u8>, Error> {
    let (header, entries) = share.split_first_chunk().ok_or_else(|| invalid(WireError::Short))?;
    let header = Header::parse(header).map_err(invalid)?;
    check_entries("the answer", header.shape.rows, header.shape.cols)?;
    let words = residues(header, entries, header.body_len() - Header::LEN as u64).map_err(invalid)?;
    let (left, right) = header.operands(&words);
    Ok(bytemuck::cast_slice(&field::multiply(header.p, left, right)).to_vec())
}
