"""The keywords that choose a code and an arithmetic, and their form in a request."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

import numpy as np

from ._errors import Json


class _Settings(TypedDict, total=False):
    t: int
    s: int
    scheme: str
    partition: Sequence[int] | Mapping[str, int] | None
    bits: int | None
    precision: Literal["half", "single", "double"] | None
    modulus: int | None
    public: Literal["a", "b"] | None
    transpose_a: bool


class JobSettings(_Settings, total=False):
    """The keywords of `Pool.multiply`, which describes them."""

    transpose_b: bool
    field_polynomial: Sequence[int] | None
    timeout_seconds: int


class HostSettings(_Settings, total=False):
    """The keywords of `Pool.host`, which describes them."""

    name: str | None
    transposable: bool
    metric: Literal["dot", "cosine", "l2"] | None


def request_fields(settings: Mapping[str, Any], known: frozenset[str]) -> Json:
    """Refuses a misspelt keyword before anything is uploaded. The server judges the values."""
    if unknown := sorted(settings.keys() - known):
        raise TypeError(f"unexpected keyword {unknown[0]!r}; the settings are {', '.join(sorted(known))}")
    fields = {name: _plain(value) for name, value in settings.items() if value is not None}
    if isinstance(partition := fields.get("partition"), list):
        if len(partition) != 3:
            raise ValueError("partition must be three numbers: (k, m, l)")
        fields["partition"] = dict(zip("kml", partition, strict=True))
    if "modulus" in fields:
        modulus = fields["modulus"]
        fields["modulus"] = str(int(modulus) if isinstance(modulus, str) else operator.index(modulus))
    return fields


def _plain(value: Any) -> Any:
    """Without NumPy's types, which JSON does not take."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value
