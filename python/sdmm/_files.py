"""Matrices as the bodies of requests and replies, a chunk at a time."""

import io
import json
from collections.abc import Iterator
from itertools import chain

import numpy as np
from numpy.lib import format as npy

from ._arrays import Array, sent_dtype
from ._errors import Error, Unreachable
from ._progress import Progress

CHUNK_BYTES = 1 << 20
# The magic string, the version, and the length of the rest of the header.
_NPY_PREFIX_BYTES = 10
# In JSON, the longest entry with its comma, a row's brackets, and the object around the rows.
_JSON_ENTRY_BYTES, _JSON_ROW_BYTES, _JSON_HEAD_BYTES = 21, 2, 128


class MatrixFile:
    """A matrix as a file of known length. It can be read again for a retry, and copies one chunk at most."""

    def __init__(self, matrix: Array, progress: Progress) -> None:
        self._progress = progress
        if matrix.dtype == object:
            self._head = _bigint_json(matrix)
            self._lines = np.empty((0, 1))
        else:
            # Whichever order is nearer to the memory's own, so that a memory map is read through once.
            by_columns = min(matrix.shape) > 1 and abs(matrix.strides[0]) < abs(matrix.strides[1])
            self._head = _npy_header(matrix, by_columns)
            self._lines = matrix.T if by_columns else matrix
        self._dtype = sent_dtype(self._lines)
        self.length = len(self._head) + self._lines.size * self._dtype.itemsize

    def __iter__(self) -> Iterator[bytes]:
        blocks = self._blocks()
        sent = 0
        for chunk in chain([self._head + next(blocks, b"")], blocks):
            self._progress.show("sending", sent, self.length)
            yield chunk
            sent += len(chunk)

    def _blocks(self) -> Iterator[bytes]:
        count, length = self._lines.shape
        entries = CHUNK_BYTES // self._dtype.itemsize
        lines = max(1, entries // length)
        for line in range(0, count, lines):
            for start in range(0, length, entries):
                block = self._lines[line : line + lines, start : start + entries]
                yield np.ascontiguousarray(block, self._dtype).tobytes()


def read_npy(chunks: Iterator[bytes], progress: Progress) -> Array:
    """Fills the array as its bytes arrive, and counts them: a proxy can make a cut reply look whole."""
    head = _at_least(_NPY_PREFIX_BYTES, b"", chunks)
    head_bytes = _NPY_PREFIX_BYTES + int.from_bytes(head[8:_NPY_PREFIX_BYTES], "little")
    if not head.startswith(npy.magic(1, 0)):
        raise Error("the product is not a .npy file; check the server's URL")
    head = _at_least(head_bytes, head, chunks)
    shape, by_columns, dtype = npy.read_array_header_1_0(io.BytesIO(head[8:head_bytes]))
    if by_columns or len(shape) != 2 or dtype.kind not in "biuf":
        raise Error("the product is not a matrix of numbers; check the server's URL")

    matrix = np.empty(shape, dtype)
    room = matrix.reshape(-1).view(np.uint8).data
    filled = 0
    for chunk in chain([head[head_bytes:]], chunks):
        if filled + len(chunk) > len(room):
            raise Error("the product is longer than its header says")
        room[filled : filled + len(chunk)] = chunk
        filled += len(chunk)
        progress.show("receiving", filled, len(room))
    if filled < len(room):
        raise Unreachable(f"the product was cut off after {filled} of {len(room)} bytes")
    return matrix


def _at_least(length: int, start: bytes, chunks: Iterator[bytes]) -> bytes:
    while len(start) < length:
        chunk = next(chunks, None)
        if chunk is None:
            raise Unreachable("the product was cut off in its header")
        start += chunk
    return start


def _npy_header(matrix: Array, by_columns: bool) -> bytes:
    file = io.BytesIO()
    header = {"descr": sent_dtype(matrix).str, "fortran_order": by_columns, "shape": matrix.shape}
    npy.write_array_header_1_0(file, header)
    return file.getvalue()


def _bigint_json(matrix: Array) -> bytes:
    """The type is named, so that every piece of one matrix has the same.

    Spaces fill the file to its greatest length, so that no limit on its size can tell values apart.
    """
    rows, cols = matrix.shape
    document = {"rows": rows, "cols": cols, "dtype": "bigint", "data": matrix.tolist()}
    length = _JSON_HEAD_BYTES + rows * (_JSON_ROW_BYTES + cols * _JSON_ENTRY_BYTES)
    return json.dumps(document, separators=(",", ":")).encode().ljust(length)
