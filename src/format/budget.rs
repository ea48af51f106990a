//! The gate that every allocation sized by a file goes through.

use std::cell::{Cell, RefCell};

use bytemuck::Zeroable;

use super::error::{ReadError, Result, invalid};
use super::options::Limits;

pub(super) struct Budget<'a> {
    pub limits: Limits,
    reserve: RefCell<Box<dyn FnMut(usize) -> bool + 'a>>,
    /// The most that [`Self::charge_scratch`] has been asked for.
    scratch: Cell<usize>,
}

impl<'a> Budget<'a> {
    pub(super) fn new(limits: Limits, reserve: &'a mut dyn FnMut(usize) -> bool) -> Self {
        Self { limits, reserve: RefCell::new(Box::new(reserve)), scratch: Cell::new(0) }
    }

    /// The number of entries in a matrix of the size that a header declares.
    pub(super) fn entries(&self, rows: usize, cols: usize) -> Result<usize> {
        match rows.checked_mul(cols) {
            Some(0) => Err(invalid(format!("the matrix is {rows} × {cols}; it needs a row and a column"))),
            Some(len) if len <= self.limits.max_entries => Ok(len),
            _ => Err(self.too_many_entries(&format!("a {rows} × {cols} matrix"))),
        }
    }

    pub(super) fn too_many_entries(&self, matrix: &str) -> ReadError {
        ReadError::TooLarge(format!(
            "{matrix} is over the limit of {} entries; split it, or raise --max-entries",
            self.limits.max_entries
        ))
    }

    pub(super) fn charge(&self, count: usize, size: usize) -> Result<()> {
        let bytes = count.checked_mul(size).filter(|&bytes| isize::try_from(bytes).is_ok());
        if bytes.is_some_and(&mut *self.reserve.borrow_mut()) { Ok(()) } else { Err(ReadError::NoMemory) }
    }

    /// Charges for memory that is freed before more of its kind is needed, so only the most counts.
    pub(super) fn charge_scratch(&self, bytes: usize) -> Result<()> {
        if bytes > self.scratch.get() {
            self.charge(bytes - self.scratch.get(), 1)?;
            self.scratch.set(bytes);
        }
        Ok(())
    }

    pub(super) fn zeros<T: Zeroable>(&self, len: usize) -> Result<Vec<T>> {
        self.charge(len, size_of::<T>())?;
        bytemuck::try_zeroed_vec(len).map_err(|()| ReadError::NoMemory)
    }

    /// Raises a vector's capacity to `capacity`. The old buffer earns no credit: it lives while it is
    /// copied, and the allocator keeps it for a while after.
    pub(super) fn grow<T>(&self, vec: &mut Vec<T>, capacity: usize) -> Result<()> {
        if capacity <= vec.capacity() {
            return Ok(());
        }
        self.charge(capacity, size_of::<T>())?;
        vec.try_reserve_exact(capacity - vec.len()).map_err(|_| ReadError::NoMemory)
    }
}

pub(super) fn too_many_bytes(file: &str, limits: Limits) -> ReadError {
    ReadError::TooLarge(format!(
        "{file} is over the limit of {} bytes; split it, or raise --max-upload-bytes",
        limits.max_bytes
    ))
}
