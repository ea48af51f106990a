"""A matrix that stays on the workers."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import httpx
import numpy as np
from numpy.typing import ArrayLike

from . import _placing
from ._arrays import Array, as_operand, from_json, join, numpy_dtype
from ._connection import Connection, Request, read_json
from ._errors import Error, Json, warn
from ._files import MatrixFile, read_npy
from ._jobs import Result
from ._progress import Progress

# What an entry of a query or of its product is taken to weigh, in cutting B into runs of columns.
ENTRY_BYTES = 8
# The same for a product that comes as text, and is held as Python's integers on the way.
TEXT_ENTRY_BYTES = 64
# Each prime is below 2**30, so a product that needs no more than these fits 64 bits.
MOST_NARROW_PRIMES = 2


class Top(tuple[Array, Array]):
    """The pair `(indices, values)` that `Hosted.top` gives.

    Attributes:
        error_bound: For floats, no value errs by more than this, so rows whose values lie within twice
            this of each other may be in either order. None for integers.
    """

    error_bound: float | None

    def __new__(cls, pair: tuple[Array, Array], error_bound: float | None = None) -> Self:
        top = super().__new__(cls, pair)
        top.error_bound = error_bound
        return top

    @property
    def indices(self) -> Array:
        """The rows, counted from 0: the largest entry's first, and the lower row first on a tie."""
        return self[0]

    @property
    def values(self) -> Array:
        """Their entries."""
        return self[1]


@dataclass
class _Answer:
    """The reply to one run of columns."""

    values: Array
    indices: Array | None
    error_bound: float | None
    warnings: list[str]

    @classmethod
    def of(cls, reply: httpx.Response, values: Array, indices: Array | None = None) -> Self:
        bound = reply.headers.get("X-Error-Bound")
        return cls(values, indices, float(bound) if bound else None, reply.headers.get_list("X-Warning"))


class Hosted:
    """A matrix that was masked once and stays on the workers. `Pool.host` and `Pool.hosted` give one.

    It stays until `delete`, whatever becomes of this object. It has `shape`, `dtype` and `matvec`, so
    SciPy's iterative solvers take it as a linear operator. Its entries cannot be read back.

    Unless it was hosted as `float64`, a float matrix gives `float32` products, even for a `float64` vector.
    A solver may then report a tolerance that it has not reached.

    Attributes:
        id: What `Pool.hosted` finds it by.
        name: What it was called when it was hosted, if anything.
        shape: Its rows and columns when this object last looked. `describe` looks again.
        dtype: The type that it was hosted in.
    """

    ndim = 2
    # Makes `array @ hosted` ask this class, and not wrap it in an array.
    __array_ufunc__ = None

    def __init__(self, connection: Connection, hosted: Json, modulus: int | None = None) -> None:
        self.id: str = hosted["id"]
        self.name: str | None = hosted.get("name")
        self.shape: tuple[int, int] = (hosted["rows"], hosted["cols"])
        self.dtype: np.dtype[Any] = numpy_dtype(hosted["dtype"])
        self._connection = connection
        self._path = f"/v1/hosted/{self.id}"
        self._modulus = modulus
        # .npy holds no integer past 64 bits, and asking again as JSON would tell the workers that the
        # product has one. So the format follows only what they know already.
        self._may_be_wide = self.dtype.kind != "f" and not modulus and hosted["primes"] > MOST_NARROW_PRIMES

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        return f"<sdmm.Hosted {self.id}{name}: {self.shape[0]} x {self.shape[1]} {self.dtype}>"

    def __matmul__(self, b: ArrayLike) -> Array:
        """A·B, verified. A 1-D B gives a 1-D product."""
        return self.query(b).product

    def __rmatmul__(self, _: object) -> NoReturn:
        raise TypeError("a hosted matrix multiplies from the left; for x @ A, host A.T and use hosted @ x.T")

    def matvec(self, x: ArrayLike) -> Array:
        """`self @ x`, by the name that SciPy calls."""
        return self.query(x).product

    def query(self, b: ArrayLike) -> Result:
        """`self @ b`, with its error bound.

        A large B goes in runs of columns. Each run sees a concurrent change whole or not at all.
        """
        operand = self._as_query(b)
        answers = self._in_runs(operand, self._multiply, as_text=self._may_be_wide)
        if len({len(answer.values) for answer in answers}) > 1:
            raise Error("the matrix grew between two runs of this query's columns; ask again")
        product = join([answer.values for answer in answers], axis=1)
        self.shape = (len(product), self.shape[1])
        return Result(product[:, 0] if operand.ndim == 1 else product, _largest_bound(answers))

    def top(self, b: ArrayLike, k: int) -> Top:
        """The rows and values of the `k` largest entries in each column of `self @ b`, largest first.

        Both have shape `(k,)` for a 1-D B, and `(columns, k)` for a 2-D one. A `k` above the number of rows
        gives them all. The coordinator selects them, so workers never learn which they are.
        """
        k = operator.index(k)
        if k < 1:
            raise ValueError("k must be at least 1")
        operand = self._as_query(b)
        answers = self._in_runs(operand, lambda file, _: self._largest(file, k))
        if len({answer.values.shape[1] for answer in answers}) > 1:
            raise Error("the matrix grew between two runs of this query's columns; ask again")
        indices = join([answer.indices for answer in answers if answer.indices is not None], axis=0)
        values = join([answer.values for answer in answers], axis=0)
        pair = (indices[0], values[0]) if operand.ndim == 1 else (indices, values)
        return Top(pair, _largest_bound(answers))

    def append(self, rows: ArrayLike) -> None:
        """Adds rows at the end, and returns when queries see them. A 1-D array is one row.

        Many rows go in pieces, each of which takes effect whole. Pieces that the server has accepted stay
        if a later one fails, or on Ctrl-C.
        """
        self._update(_placing.write(self._connection, self._path, self._as_rows(rows), None))

    def write(self, first_row: int, rows: ArrayLike) -> None:
        """Overwrites rows from `first_row` on, counted from 0. They may run past the end, as in `append`."""
        first_row = operator.index(first_row)
        if first_row < 0:
            raise ValueError("first_row counts from 0, and cannot be negative")
        self._update(_placing.write(self._connection, self._path, self._as_rows(rows), first_row))

    def refresh(self) -> None:
        """Masks it anew, on the domains that are up now. Old shares do not combine with the new ones."""
        self._update(_placing.refresh(self._connection, self._path))

    def describe(self) -> Json:
        """The matrix as the API describes it now, with its `status`, `plan` and `domains`."""
        hosted = self._connection.json(Request("GET", self._path))
        self._update(hosted)
        return hosted

    def delete(self) -> None:
        """Erases it, on the workers too. Doing so twice is no error."""
        self._connection.delete(Request("DELETE", self._path))

    def _update(self, hosted: Json) -> None:
        self.shape = (hosted["rows"], hosted["cols"])

    def _as_rows(self, rows: ArrayLike) -> Array:
        matrix = np.atleast_2d(as_operand(rows, "rows", self._modulus))
        if matrix.shape[1] != self.shape[1]:
            raise ValueError(f"the rows have {matrix.shape[1]} columns, and the matrix has {self.shape[1]}")
        return matrix

    def _as_query(self, b: ArrayLike) -> Array:
        operand = as_operand(b, "b", self._modulus)
        if len(operand) != self.shape[1]:
            hint = "; each query is a column, so try b.T" if operand.shape[-1] == self.shape[1] else ""
            raise ValueError(f"shapes {self.shape} and {operand.shape} do not multiply{hint}")
        return operand

    def _in_runs(
        self, operand: Array, ask: Callable[[MatrixFile, Progress], _Answer], as_text: bool = False
    ) -> list[_Answer]:
        """Asks for as many columns at once as fit a piece, and for fewer if the server's limits are lower."""
        b = operand[:, None] if operand.ndim == 1 else operand
        columns = b.shape[1]
        column_bytes = max(self.shape) * (TEXT_ENTRY_BYTES if as_text else ENTRY_BYTES)
        width = min(columns, max(1, self._connection.piece_bytes // column_bytes))
        answers = []
        start = 0
        with self._connection.progress() as progress:
            while start < columns:
                run = b[:, start : start + width]
                if width < columns:
                    progress.part = f"columns {start:,} to {start + run.shape[1]:,} of {columns:,}: "
                try:
                    answers.append(ask(MatrixFile(run, progress), progress))
                    start += width
                except Error as error:
                    if error.status == 413 and run.shape[1] > 1:
                        # Integers that no 64-bit type holds together take more room than others, so
                        # narrower runs would show the workers that B has them.
                        if b.dtype != object:
                            width = run.shape[1] // 2
                            continue
                        error.add_note("A lower piece_bytes for connect() sends fewer columns at once.")
                    if start and error.type.endswith("/invalid-matrix"):
                        error.add_note(f"B went in runs, and this one's column 1 is at index {start} of B.")
                    raise
        warn(warning for answer in answers for warning in answer.warnings)
        return answers

    def _multiply(self, file: MatrixFile, progress: Progress) -> _Answer:
        def read_file(reply: httpx.Response) -> _Answer:
            return _Answer.of(reply, read_npy(reply.iter_bytes(), progress))

        def read_text(reply: httpx.Response) -> _Answer:
            product = read_json(reply)
            return _Answer.of(reply, from_json(product["data"], product["dtype"]))

        format, read = ("json", read_text) if self._may_be_wide else ("npy", read_file)
        return self._connection.send(
            Request("POST", f"{self._path}/multiply", {"format": format}, file), read
        )

    def _largest(self, file: MatrixFile, k: int) -> _Answer:
        def read(reply: httpx.Response) -> _Answer:
            top = read_json(reply)
            values = from_json(top["values"], top["dtype"])
            return _Answer.of(reply, values, np.array(top["indices"], np.intp))

        return self._connection.send(Request("POST", f"{self._path}/multiply", {"top": k}, file), read)


def _largest_bound(answers: list[_Answer]) -> float | None:
    return max((answer.error_bound for answer in answers if answer.error_bound is not None), default=None)
