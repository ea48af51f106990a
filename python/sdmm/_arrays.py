"""From what a caller passes to an array that the server takes, and from its numbers to NumPy's."""

from collections import deque
from collections.abc import Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

_LISTS = (list, tuple, deque)
_INTEGERS = (int, np.integer, np.bool_)
_FLOATS = (float, np.float16, np.float32)


def as_operand(given: ArrayLike, name: str, modulus: int | None = None, may_be_empty: bool = False) -> Array:
    """A vector or matrix of real numbers. An array of numbers is never copied.

    Vectors of one length, in a list, a pandas column or an object array, are the rows of a matrix.
    It holds objects only if they are Python integers that no 64-bit type holds together. With a modulus
    those are reduced instead. No message quotes an entry.
    """
    if hasattr(given, "toarray"):
        raise TypeError(f"{name} is sparse, and masked shares are dense; pass {name}.toarray()")
    array = _as_array(given, name)
    if array.dtype == object and array.ndim == 1 and array.size and _is_vector(array[0]):
        given = list(array)
        array = _as_array(given, name)
    if array.ndim not in (1, 2):
        found = f"{array.ndim} dimensions" if array.ndim else f"none: it is one {type(given).__name__}"
        raise ValueError(f"{name} must have 1 or 2 dimensions, and has {found}")
    if array.size == 0 and not (may_be_empty and array.ndim == 2 and array.dtype != object):
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    if array.dtype == np.float64:
        array = _restore_integers(given, array)
    if array.dtype == object:
        return _from_objects(array, name, modulus)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; multiply its real and imaginary parts apart")
    if sent_dtype(array).kind not in "biuf" or array.dtype.itemsize > 8:
        raise TypeError(f"{name} holds {array.dtype}; use booleans, integers, or floats of up to 64 bits")
    return array


def as_row_numbers(given: ArrayLike, name: str) -> Array:
    """Sorted and distinct, from integers in any shape or from a boolean mask."""
    array = _as_array(list(given) if isinstance(given, Set) else given, name)
    if array.dtype == bool and array.ndim == 1:
        return np.flatnonzero(array)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be row numbers or a 1-D boolean mask, and holds {array.dtype}")
    if array.size and array.min() < 0:
        raise ValueError(f"{name} counts rows from 0, and cannot be negative")
    return np.unique(array)


def sent_dtype(array: Array) -> np.dtype[Any]:
    """A .npy file has no bfloat16, and float32 holds each one exactly."""
    return np.dtype(np.float32) if array.dtype.name == "bfloat16" else array.dtype


def narrow(integers: Array) -> Array:
    """Python integers as `int64` if all fit, else as `uint64`, else as they are."""
    lowest = integers.min()
    highest = integers.max()
    if lowest >= -(2**63) and highest < 2**63:
        return integers.astype(np.int64)
    if lowest >= 0 and highest < 2**64:
        return integers.astype(np.uint64)
    return integers


def numpy_dtype(name: str) -> np.dtype[Any]:
    return np.dtype(object if name == "bigint" else name)


def from_json(rows: list[list[Any]], dtype_name: str) -> Array:
    """If any integer is large, all come as decimal strings."""
    if rows[0] and isinstance(rows[0][0], str):
        rows = [list(map(int, row)) for row in rows]
    return np.array(rows, numpy_dtype(dtype_name))


def join(parts: list[Array], axis: int) -> Array:
    """Each part has the narrowest type for its own integers, and NumPy would join those as floats."""
    if len(parts) == 1:
        return parts[0]
    if len({part.dtype for part in parts}) == 1:
        return np.concatenate(parts, axis)
    return narrow(np.concatenate([part.astype(object) for part in parts], axis))


def is_same_view(first: Array, second: Array) -> bool:
    def layout(array: Array) -> tuple[object, ...]:
        return array.ctypes.data, array.shape, array.strides, array.dtype

    return layout(first) == layout(second)


def _as_array(given: Any, name: str) -> Array:
    if _has_masked_entries(given):
        raise ValueError(f"{name} has masked entries; say what they are with .filled()")
    try:
        return np.asarray(given)
    except ValueError as error:
        raise ValueError(f"{name} is not a matrix: {_uneven_row(given) or error}") from None


def _is_vector(item: object) -> bool:
    return isinstance(item, _LISTS) or getattr(item, "ndim", 0) > 0


def _has_masked_entries(given: object, depth: int = 2) -> bool:
    """NumPy drops the masks of rows that it stacks."""
    if isinstance(given, np.ma.MaskedArray):
        return bool(np.any(given.mask))
    if depth == 0 or not isinstance(given, _LISTS):
        return False
    # Looking at the types first spares a row of numbers a call for each entry.
    may_hold_masks = any(issubclass(kind, (*_LISTS, np.ma.MaskedArray)) for kind in set(map(type, given)))
    return may_hold_masks and any(_has_masked_entries(item, depth - 1) for item in given)


def _uneven_row(rows: object) -> str | None:
    if isinstance(rows, _LISTS) and _is_vector(rows[0]):
        for index, row in enumerate(rows):
            if not _is_vector(row) or len(row) != len(rows[0]):
                return f"the item at index {index} is not a vector of length {len(rows[0])}, as the first is"
    return None


def _holds_only_integers(given: Any) -> bool:
    """It stops at the first float, and copies nothing."""
    if isinstance(given, _LISTS):
        return all(map(_holds_only_integers, given))
    return isinstance(given, _INTEGERS) or np.asarray(given).dtype.kind in "biu"


def _restore_integers(given: Any, floats: Array) -> Array:
    """NumPy and pandas round signed and unsigned 64-bit integers to floats when they meet."""
    if isinstance(given, _LISTS):
        return np.asarray(given, dtype=object) if _holds_only_integers(given) else floats
    if hasattr(given, "columns") and hasattr(given, "dtypes"):
        if all(getattr(dtype, "kind", None) in ("b", "i", "u") for dtype in given.dtypes):
            return np.asarray(given.astype(object))
    return floats


def _from_objects(objects: Array, name: str, modulus: int | None) -> Array:
    types = set(map(type, objects.flat))
    if strange := {kind for kind in types if not issubclass(kind, _INTEGERS + _FLOATS)}:
        index = next(index for index, entry in np.ndenumerate(objects) if type(entry) in strange)
        found = type(objects[index]).__name__
        raise TypeError(f"{name}{list(index)} is of type {found}, and must be an integer or a float")
    if any(issubclass(kind, _FLOATS) for kind in types):
        try:
            return objects.astype(np.float64)
        except OverflowError:
            raise ValueError(f"{name} has floats, and an integer that is too large for a float") from None
    if types <= {bool, np.bool_}:
        return objects.astype(bool)
    integers = narrow(np.asarray(np.frompyfunc(int, 1, 1)(objects)))
    if integers.dtype != object:
        return integers
    if modulus:
        return narrow(integers % modulus)
    if integers.min() < -(2**63) or integers.max() >= 2**64:
        raise ValueError(f"{name} has an integer outside -2**63 to 2**64 - 1, which needs a modulus")
    return integers
