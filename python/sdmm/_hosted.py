"""A matrix that stays on the workers."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import httpx
import numpy as np
from numpy.typing import ArrayLike

from . import _placing
from ._arrays import Array, as_operand, as_row_numbers, from_json, join, numpy_dtype, sent_dtype
from ._connection import Connection, Request, read_json
from ._errors import Error, Json, warn
from ._files import MatrixFile, read_npy
from ._jobs import Result
from ._operator import Operator
from ._progress import Progress

# What an entry of a query or of its product is taken to weigh, in cutting B into runs of columns.
ENTRY_BYTES = 8
# The same for a product that comes as text, and is held as Python's integers on the way.
TEXT_ENTRY_BYTES = 64
# Each prime is below 2**30, so a product that needs no more than these fits 64 bits.
MOST_NARROW_PRIMES = 2
# The longest that an entry of a search's query is in JSON, with its comma and a space.
JSON_ENTRY_BYTES = 26
# The most JSON that one request's queries take. It leaves most of the server's default limit for `among`.
SEARCH_BYTES = 4 << 20
# The most rows that the server removes in one change.
REMOVAL_ROWS = 1 << 20


class Top(tuple[Array, Array]):
    """The pair `(indices, values)` that `Hosted.top` and `Hosted.search` give.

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
        """The rows, counted from 0: the best first, and the lower row first on a tie."""
        return self[0]

    @property
    def values(self) -> Array:
        """Their entries of the product, or their scores."""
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


class Hosted(Operator):
    """A matrix that was masked once and stays on the workers. `Pool.host` and `Pool.hosted` give one.

    It stays until `delete`, whatever becomes of this object. If SciPy is installed it is a
    `LinearOperator`, which the iterative solvers take. Its entries cannot be read back.

    Unless it was hosted as `float64`, a float matrix gives `float32` products, even for a `float64` vector.
    A solver may then report a tolerance that it has not reached.

    Attributes:
        id: What `Pool.hosted` finds it by.
        name: What it was called when it was hosted, if anything.
        shape: Its rows and columns when this object last looked. `describe` looks again.
        dtype: The type that it was hosted in.
        transposable: Whether `T` can be multiplied.
        metric: What `search` ranks by, if it can be searched.
        removed_rows: How many of its rows were removed when this object last looked.
    """

    def __init__(self, connection: Connection, hosted: Json, modulus: int | None = None) -> None:
        super().__init__(numpy_dtype(hosted["dtype"]), (hosted["rows"], hosted["cols"]))
        self.id: str = hosted["id"]
        self.name: str | None = hosted.get("name")
        self.transposable = bool(hosted.get("transposable"))
        self.metric: str | None = hosted.get("metric")
        self.removed_rows: int = hosted.get("removed_rows") or 0
        self._connection = connection
        self._path = f"/v1/hosted/{self.id}"
        self._modulus = modulus
        # .npy holds no integer past 64 bits, and asking again as JSON would tell the workers that the
        # product has one. So the format follows only what they know already.
        primes = hosted["primes"] if self.dtype.kind != "f" and not modulus else 0
        self._may_be_wide = primes > MOST_NARROW_PRIMES
        # The coordinator adds up the transpose's product from runs of rows, each of which fits the primes.
        self._transpose_may_be_wide = primes >= MOST_NARROW_PRIMES

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        return f"<sdmm.Hosted {self.id}{name}: {self.shape[0]} x {self.shape[1]} {self.dtype}>"

    @property
    def T(self) -> "Transposed":
        """The transpose, which uses the same shares. Multiplying it needs `transposable=True` at hosting."""
        return Transposed(self)

    def query(self, b: ArrayLike) -> Result:
        """`self @ b`, with its error bound.

        A large B goes in runs of columns. Each run sees a concurrent change whole or not at all.
        """
        operand = self._as_query(b)
        result = self._product(operand, {}, self._may_be_wide)
        self.shape = (len(result.product), self.shape[1])
        return result

    def top(self, b: ArrayLike, k: int) -> Top:
        """The rows and values of the `k` largest entries in each column of `self @ b`, largest first.

        Both have shape `(k,)` for a 1-D B, and `(columns, k)` for a 2-D one. A `k` above the number of rows
        gives them all. The coordinator selects them, so workers never learn which they are.
        """
        query = {"top": _as_count(k)}
        operand = self._as_query(b)

        def ask(run: Array, progress: Progress) -> _Answer:
            request = Request("POST", f"{self._path}/multiply", query, MatrixFile(run, progress))
            return self._connection.send(request, _read_top)

        return _joined_top(self._in_runs(operand, ask, self._run_width(ENTRY_BYTES)), operand.ndim)

    def search(self, queries: ArrayLike, k: int = 10, *, among: ArrayLike | None = None) -> Top:
        """The `k` best rows for each query by the matrix's `metric`, and their scores, the best first.

        Each query is a row. Both results have shape `(k,)` for one 1-D query, and otherwise `(queries, k)`.
        They are shorter if fewer rows are left. Workers see only a product, whatever `k` and `among` are.

        Args:
            among: The only rows to give, as their numbers or as a boolean mask of all the rows.
        """
        fields: Json = {"k": _as_count(k)}
        operand = as_operand(queries, "queries", self._modulus)
        if operand.shape[-1] != self.shape[1]:
            hint = "; each query is a row, so try queries.T" if len(operand) == self.shape[1] else ""
            raise ValueError(f"a query has {operand.shape[-1]} entries, and a row has {self.shape[1]}{hint}")
        operand = operand.astype(sent_dtype(operand), copy=False)
        if operand.dtype.kind == "f" and not np.isfinite(operand).all():
            raise ValueError(f"queries{np.argwhere(~np.isfinite(operand))[0].tolist()} is not finite")
        if among is not None:
            fields["among"] = self._as_row_numbers(among, "among").tolist()

        def ask(run: Array, _: Progress) -> _Answer:
            request = Request("POST", f"{self._path}/search", body=fields | {"queries": run.T.tolist()})
            return self._connection.send(request, _read_top)

        # The other limits weigh the JSON's digits, `among` and `k`, which narrower runs would hint at.
        def follows_shapes(refusal: Error) -> bool:
            return "--max-entries" in refusal.detail

        most_entries = min(SEARCH_BYTES, self._connection.piece_bytes) // JSON_ENTRY_BYTES
        width = min(self._run_width(ENTRY_BYTES), max(1, most_entries // self.shape[1]))
        with self._explaining_an_old_coordinator("search"):
            return _joined_top(self._in_runs(operand.T, ask, width, follows_shapes), operand.ndim)

    def append(self, rows: ArrayLike) -> Array | None:
        """Adds rows at the end, and gives their numbers when queries see them. A 1-D array is one row.

        A coordinator that is too old to tell the numbers gives None.

        Many rows go in pieces, each of which takes effect whole. Pieces that the server has accepted stay
        if a later one fails, or on Ctrl-C.
        """
        hosted, numbers = _placing.write(self._connection, self._path, self._as_rows(rows), None)
        self._update(hosted)
        return numbers

    def write(self, first_row: int, rows: ArrayLike) -> None:
        """Overwrites rows from `first_row` on, counted from 0. They may run past the end, as in `append`."""
        first_row = operator.index(first_row)
        if first_row < 0:
            raise ValueError("first_row counts from 0, and cannot be negative")
        self._update(_placing.write(self._connection, self._path, self._as_rows(rows), first_row)[0])

    def remove(self, rows: ArrayLike) -> None:
        """Removes rows, given as numbers or as a boolean mask, and returns when no search gives them.

        They are zeros in every product. No row's number changes, and `write` brings a row back.
        """
        numbers = self._as_row_numbers(rows, "rows")
        with self._explaining_an_old_coordinator("remove rows"):
            for start in range(0, len(numbers), REMOVAL_ROWS):
                piece = numbers[start : start + REMOVAL_ROWS]
                self._update(_placing.remove(self._connection, self._path, piece))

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
        self.removed_rows = hosted.get("removed_rows") or 0

    def _has_height(self, rows: int) -> bool:
        """Looks again before saying no, since another writer may have appended."""
        return rows == self.shape[0] or rows == self.describe()["rows"]

    @contextmanager
    def _explaining_an_old_coordinator(self, action: str) -> Iterator[None]:
        try:
            yield
        except Error as error:
            if error.status == 404 and self.describe().get("removed_rows") is None:
                raise Error(f"the coordinator is too old to {action}; upgrade it", error.type, 404) from None
            raise

    def _as_row_numbers(self, given: ArrayLike, name: str) -> Array:
        numbers = as_row_numbers(given, name)
        if (mask := np.asarray(given)).dtype == bool and not self._has_height(len(mask)):
            raise ValueError(f"{name} is a mask of {len(mask)} rows, and the matrix has {self.shape[0]}")
        return numbers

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

    def _run_width(self, entry_bytes: int) -> int:
        """How many columns of a query, or of its product, fit a piece."""
        return max(1, self._connection.piece_bytes // (max(self.shape) * entry_bytes))

    def _in_runs(
        self,
        operand: Array,
        ask: Callable[[Array, Progress], _Answer],
        width: int,
        follows_shapes: Callable[[Error], bool] = lambda _: True,
    ) -> list[_Answer]:
        """Asks for `width` columns at once, and for fewer after a refusal that `follows_shapes` alone."""
        b = operand[:, None] if operand.ndim == 1 else operand
        columns = b.shape[1]
        answers = []
        start = 0
        with self._connection.progress() as progress:
            while start < columns:
                run = b[:, start : start + width]
                if width < columns:
                    progress.part = f"columns {start:,} to {start + run.shape[1]:,} of {columns:,}: "
                try:
                    answers.append(ask(run, progress))
                    start += width
                except Error as error:
                    if error.status == 413 and run.shape[1] > 1:
                        # Integers that no 64-bit type holds together take more room than others, so
                        # narrower runs would show the workers that B has them.
                        if b.dtype != object and follows_shapes(error):
                            width = run.shape[1] // 2
                            continue
                        error.add_note("A lower piece_bytes for connect() sends fewer columns at once.")
                    if start and error.type.endswith("/invalid-matrix"):
                        error.add_note(
                            f"The columns or queries went in runs, and this one's first is at index {start}."
                        )
                    raise
        warn(warning for answer in answers for warning in answer.warnings)
        return answers

    def _product(self, operand: Array, query: Json, as_text: bool) -> Result:
        query = query | {"format": "json" if as_text else "npy"}

        def ask(run: Array, progress: Progress) -> _Answer:
            def read(reply: httpx.Response) -> _Answer:
                if not as_text:
                    return _Answer.of(reply, read_npy(reply.iter_bytes(), progress))
                product = read_json(reply)
                return _Answer.of(reply, from_json(product["data"], product["dtype"]))

            request = Request("POST", f"{self._path}/multiply", query, MatrixFile(run, progress))
            return self._connection.send(request, read)

        answers = self._in_runs(operand, ask, self._run_width(TEXT_ENTRY_BYTES if as_text else ENTRY_BYTES))
        if len({len(answer.values) for answer in answers}) > 1:
            raise Error("the matrix grew between two runs of this query's columns; ask again")
        product = join([answer.values for answer in answers], axis=1)
        return Result(product[:, 0] if operand.ndim == 1 else product, _largest_bound(answers))

    def _query_transpose(self, b: ArrayLike) -> Result:
        if not self.transposable:
            raise TypeError("this matrix has no transpose; host it with transposable=True, or host A.T")
        operand = as_operand(b, "b", self._modulus)
        if not self._has_height(len(operand)):
            raise ValueError(f"shapes {self.shape[::-1]} and {operand.shape} do not multiply")
        return self._product(operand, {"transpose": True}, self._transpose_may_be_wide)


class Transposed(Operator):
    """The transpose of a hosted matrix, as `Hosted.T` gives it."""

    def __init__(self, hosted: Hosted) -> None:
        super().__init__(hosted.dtype, (hosted.shape[1], hosted.shape[0]))
        self._hosted = hosted
        self._modulus = hosted._modulus

    def __repr__(self) -> str:
        return f"{self._hosted!r}.T"

    @property
    def T(self) -> Hosted:
        """The hosted matrix."""
        return self._hosted

    def query(self, b: ArrayLike) -> Result:
        """`self @ b`, with its error bound."""
        return self._hosted._query_transpose(b)


def _as_count(k: int) -> int:
    if (k := operator.index(k)) < 1:
        raise ValueError("k must be at least 1")
    return k


def _read_top(reply: httpx.Response) -> _Answer:
    top = read_json(reply)
    return _Answer.of(reply, from_json(top["values"], top["dtype"]), np.array(top["indices"], np.intp))


def _joined_top(answers: list[_Answer], ndim: int) -> Top:
    if len({answer.values.shape[1] for answer in answers}) > 1:
        raise Error("the matrix changed between two runs of this query; ask again")
    indices = join([answer.indices for answer in answers if answer.indices is not None], axis=0)
    values = join([answer.values for answer in answers], axis=0)
    return Top((indices[0], values[0]) if ndim == 1 else (indices, values), _largest_bound(answers))


def _largest_bound(answers: list[_Answer]) -> float | None:
    return max((answer.error_bound for answer in answers if answer.error_bound is not None), default=None)
