"""A coordinator and its workers, as a client sees them."""

import os
import re
from collections.abc import Callable
from typing import Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from . import _access, _placing
from ._arrays import Array, as_operand
from ._connection import Connection, Request
from ._errors import Error, Json, warn
from ._hosted import Hosted
from ._jobs import Result, run_job
from ._settings import HostSettings, JobSettings, request_fields

RETRY_SECONDS = 60.0
PIECE_BYTES = 128 << 20
# The first coordinators that hosted matrices know none of these.
NEWER_FIELDS = {"transposable", "metric"}


class Pool:
    """The workers behind one coordinator. `connect` and `local` give one.

    It keeps its connection until `close`, or the end of a `with` block. Threads may share it. A refusal
    raises `Error`, and an operand that is no real vector or matrix raises `TypeError` or `ValueError`.

    It can be pickled for another process, and so can a `Hosted`. The pickle holds the key.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._stop_server: Callable[[], object] | None = None

    def __repr__(self) -> str:
        return f"<sdmm.Pool {self.url}>"

    def __reduce__(self) -> tuple[type[Self], tuple[Connection]]:
        """A copy of a `local` pool uses the service, and closing the copy does not end it."""
        return type(self), (self._connection,)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def url(self) -> str:
        """The coordinator's URL."""
        return str(self._connection.url)

    def close(self) -> None:
        """Closes the connection. Hosted matrices stay, unless the pool is a `local` one."""
        self._connection.close()
        if self._stop_server:
            self._stop_server()

    def multiply(self, a: ArrayLike | Hosted, b: ArrayLike, **settings: Unpack[JobSettings]) -> Array:
        """A·B, verified, with the shape that `numpy.matmul` gives.

        Integer products are exact: `int64` if they fit, else `uint64`, else Python integers in an object
        array. Nothing stays on the server, and Ctrl-C cancels the job.

        Args:
            a: Whatever `numpy.asarray` makes a real vector or matrix of, a column of vectors, or a hosted
                matrix.
            b: Likewise, but not hosted.
            t: Colluding domains that learn nothing; 1 by default. 0 means no privacy.
            s: Domains that may be slow, dead or lying; 0 by default.
            precision: For floats, `half`, `single` or `double`: 1, 2 or 4 runs of the code.
            bits: For integers, a promise that every |x| < 2**bits. For floats, the digits kept.
            modulus: Multiply modulo this, from 2 to 2**64.
            field_polynomial: With a prime modulus, multiply in that extension field; constant first.
            public: `a` or `b`, an operand that workers may see. Then t + s + 1 domains suffice.
            scheme: The code family; `auto` by default.
            partition: `(k, m, l)`; by default the fastest for the pool.
            transpose_a: Use `a.T`.
            transpose_b: Use `b.T`.
            timeout_seconds: The job fails when it has run this long; 3600 by default.
        """
        return self.run(a, b, **settings).product

    def run(self, a: ArrayLike | Hosted, b: ArrayLike, **settings: Unpack[JobSettings]) -> Result:
        """`multiply`, with the product's error bound and the job's report."""
        fields = request_fields(settings, JobSettings.__optional_keys__)
        modulus = _modulus(fields)
        left = a if isinstance(a, Hosted) else _operand(a, "a", fields, modulus)
        right = _operand(b, "b", fields, modulus)
        if left.shape[-1] != right.shape[0]:
            raise ValueError(f"shapes {left.shape} and {right.shape} do not multiply")

        rows = left.id if isinstance(left, Hosted) else np.atleast_2d(left)
        columns = right[:, None] if right.ndim == 1 else right
        product, job = run_job(self._connection, rows, columns, fields)
        warn(job["warnings"])
        index = (0 if left.ndim == 1 else slice(None), 0 if right.ndim == 1 else slice(None))
        return Result(product[index], job.get("error_bound"), job)

    def host(self, a: ArrayLike, **settings: Unpack[HostSettings]) -> Hosted:
        """Masks A once and leaves it on the workers, so that each product sends only its B.

        It returns when A can be queried. A goes in pieces, so it may be a memory map larger than this
        machine's memory or the coordinator's. If that fails, or on Ctrl-C, what was sent is erased.

        Args:
            a: Whatever `numpy.asarray` makes a real matrix of, or a column of vectors. A vector is one row.
                An array with no rows, such as `np.empty((0, 384), "f4")`, gives only the width and the type.
            name: What to call it. Workers never see this.
            precision: By default `double` for `float64`, and `single` for other floats. With it, integers
                are hosted as floats.
            bits: As for `multiply`, and it covers the queries too. Without it, an integer matrix takes
                queries in the range of its own type.
            transposable: Allows `hosted.T @ y` and `y @ hosted`, from the same shares.
            metric: What `search` ranks by: `dot` (the default), `cosine` or `l2`.

        `t`, `s`, `modulus`, `public`, `scheme`, `partition` and `transpose_a` are as for `multiply`.
        """
        fields = request_fields(settings, HostSettings.__optional_keys__)
        modulus = _modulus(fields)
        matrix = np.atleast_2d(_operand(a, "a", fields, modulus, may_be_empty=True))
        if not matrix.shape[1]:
            raise ValueError(f"a is empty, and has no columns: its shape is {matrix.shape}")
        # An older coordinator refuses the field even when it is false.
        if not fields.get("transposable"):
            fields.pop("transposable", None)
        try:
            hosted = _placing.host(self._connection, matrix, fields)
        except Error as error:
            if "unknown field" in error.detail and (not len(matrix) or fields.keys() & NEWER_FIELDS):
                error.add_note("Upgrade the coordinator to use transposable, metric or an empty matrix.")
            raise
        try:
            warn(hosted["warnings"])
        except Warning:
            # A filter made it an error, so the caller never learns the id.
            self._connection.discard(f"/v1/hosted/{hosted['id']}")
            raise
        return Hosted(self._connection, hosted, modulus)

    def hosted(self, id: str) -> Hosted:
        """The hosted matrix with this id. If it is still being placed, this waits for its first rows."""
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", id):
            raise ValueError("that is no hosted matrix's id; list_hosted() gives their ids and names")
        return Hosted(self._connection, _placing.first_version(self._connection, f"/v1/hosted/{id}"))

    def list_hosted(self) -> list[Hosted]:
        """The hosted matrices that this key may query, newest first. The admin key sees everyone's."""
        found = []
        query: Json = {}
        while True:
            page = self._connection.json(Request("GET", "/v1/hosted", query))
            found += [Hosted(self._connection, hosted) for hosted in page["hosted"]]
            if not (cursor := page.get("next_cursor")):
                return found
            query = {"cursor": cursor}


def connect(
    url: str | None = None,
    key: str | None = None,
    *,
    ca_cert: str | os.PathLike[str] | None = None,
    insecure_http: bool | None = None,
    progress: bool | None = None,
    retry_seconds: float = RETRY_SECONDS,
    piece_bytes: int = PIECE_BYTES,
) -> Pool:
    """The pool behind a coordinator, which sees the matrices and so must be yours. Nothing is sent yet.

    Args:
        url: By default `SDMM_SERVER`.
        key: By default `SDMM_API_KEY`, or what is in the file `SDMM_API_KEY_FILE`.
        ca_cert: A PEM file with the server's own certificate or its authority's, to trust in place of the
            system's authorities; by default `SDMM_CA_CERT`.
        insecure_http: Allows plain HTTP off loopback; by default `SDMM_INSECURE_HTTP`.
        progress: Whether long work shows a line on standard error; by default, on a terminal or in a
            notebook.
        retry_seconds: How long a request is repeated while the server is busy or restarting.
        piece_bytes: About how much of a hosted matrix, or of a query, goes in one request.
    """
    if piece_bytes < 1:
        raise ValueError("piece_bytes must be at least 1")
    server = _access.server_url(url, insecure_http)
    connection = Connection(
        server,
        _access.api_key(key),
        _access.trusted_certificates(server, ca_cert),
        progress=progress,
        retry_seconds=retry_seconds,
        piece_bytes=int(piece_bytes),
    )
    return Pool(connection)


def _modulus(fields: Json) -> int | None:
    """What integers past 64 bits may be reduced by. An extension field's elements may not be."""
    return int(fields["modulus"]) if "modulus" in fields and "field_polynomial" not in fields else None


def _operand(
    given: ArrayLike, name: str, fields: Json, modulus: int | None, may_be_empty: bool = False
) -> Array:
    """Takes the operand's transpose out of the fields, since a view does that here at no cost."""
    operand = as_operand(given, name, modulus, may_be_empty)
    return operand.T if fields.pop(f"transpose_{name}", False) else operand
