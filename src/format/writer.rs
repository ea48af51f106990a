//! The three text formats. Each entry is written so that reading it gives the same value.

use std::io::{self, BufWriter, Write};

use crate::math::matrix::{Entries, Matrix};

/// The largest integer that a JSON reader built on float64 tells from its neighbours.
const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;

type Out<'a> = BufWriter<&'a mut dyn Write>;

pub(super) fn json(matrix: &Matrix, out: &mut dyn Write) -> io::Result<()> {
    let (rows, cols, dtype) = (matrix.rows(), matrix.cols(), matrix.dtype().name());
    let mut out = buffered(matrix, out);
    write!(out, r#"{{"rows":{rows},"cols":{cols},"dtype":"{dtype}","data":["#)?;
    let [open, between_entries, between_rows, close] = if needs_strings(matrix.entries()) {
        [r#"[""#, r#"",""#, r#""],[""#, r#""]"#]
    } else {
        ["[", ",", "],[", "]"]
    };
    out.write_all(open.as_bytes())?;
    write_rows(matrix, between_entries, between_rows, &mut out)?;
    writeln!(out, "{close}]}}")?;
    out.flush()
}

pub(super) fn csv(matrix: &Matrix, out: &mut dyn Write) -> io::Result<()> {
    let mut out = buffered(matrix, out);
    write_rows(matrix, ",", "\n", &mut out)?;
    writeln!(out)?;
    out.flush()
}

pub(super) fn market(matrix: &Matrix, out: &mut dyn Write) -> io::Result<()> {
    let (rows, cols) = (matrix.rows(), matrix.cols());
    let field = if matrix.dtype().is_float() { "real" } else { "integer" };
    let mut out = buffered(matrix, out);
    writeln!(out, "%%MatrixMarket matrix array {field} general\n{rows} {cols}")?;
    for col in 0..cols {
        for row in 0..rows {
            write_entry(matrix.entries(), row * cols + col, &mut out)?;
            out.write_all(b"\n")?;
        }
    }
    out.flush()
}

fn buffered<'a>(matrix: &Matrix, out: &'a mut dyn Write) -> Out<'a> {
    BufWriter::with_capacity((matrix.rows() * matrix.cols()).clamp(16, 2048) * 32, out)
}

fn needs_strings(entries: &Entries) -> bool {
    match entries {
        Entries::I64(entries) => entries.iter().any(|x| x.unsigned_abs() > MAX_SAFE_INTEGER),
        Entries::U64(entries) => entries.iter().any(|&x| x > MAX_SAFE_INTEGER),
        Entries::Wide(entries) => {
            entries.iter().any(|x| x.get().unsigned_abs() > u128::from(MAX_SAFE_INTEGER))
        }
        _ => false,
    }
}

fn write_rows(matrix: &Matrix, between_entries: &str, between_rows: &str, out: &mut Out) -> io::Result<()> {
    for row in 0..matrix.rows() {
        let mut separator = if row == 0 { "" } else { between_rows };
        for index in row * matrix.cols()..(row + 1) * matrix.cols() {
            out.write_all(separator.as_bytes())?;
            write_entry(matrix.entries(), index, out)?;
            separator = between_entries;
        }
    }
    Ok(())
}

fn write_entry(entries: &Entries, index: usize, out: &mut Out) -> io::Result<()> {
    match entries {
        Entries::Bool(entries) | Entries::U8(entries) => write_integer(entries[index], out),
        Entries::I8(entries) => write_integer(entries[index], out),
        Entries::I16(entries) => write_integer(entries[index], out),
        Entries::U16(entries) => write_integer(entries[index], out),
        Entries::I32(entries) => write_integer(entries[index], out),
        Entries::U32(entries) => write_integer(entries[index], out),
        Entries::I64(entries) => write_integer(entries[index], out),
        Entries::U64(entries) => write_integer(entries[index], out),
        Entries::Wide(entries) => match i128::try_from(entries[index].get()) {
            Ok(x) => write_integer(x, out),
            Err(_) => write!(out, "{}", entries[index].get()),
        },
        Entries::F16(entries) => write_float(entries[index].into(), out),
        Entries::F32(entries) => write_float(entries[index].into(), out),
        Entries::F64(entries) => write_float(entries[index], out),
    }
}

fn write_integer(x: impl itoa::Integer, out: &mut Out) -> io::Result<()> {
    out.write_all(itoa::Buffer::new().format(x).as_bytes())
}

/// Text is read as float64, so a narrower float's own shortest digits would name another number.
/// There is always a point or an exponent, so that floats stay floats.
fn write_float(x: f64, out: &mut Out) -> io::Result<()> {
    out.write_all(ryu::Buffer::new().format_finite(x).as_bytes())
}
