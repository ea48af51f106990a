"""One product, from its uploads to its download."""

from contextlib import ExitStack
from dataclasses import dataclass, field

from ._arrays import Array, from_json, is_same_view
from ._connection import Connection, Request
from ._errors import Error, Json
from ._files import read_npy
from ._progress import Progress


@dataclass(frozen=True, eq=False)
class Result:
    """A product, and what the server says of it.

    Attributes:
        product: The array that `multiply` or `@` would give.
        error_bound: For floats, no entry errs by more than this. None for integers, which are exact.
        job: The job as the API describes it, with its plan and what each domain did. None for a query.
    """

    product: Array
    error_bound: float | None
    job: Json | None = field(default=None, repr=False)


def run_job(connection: Connection, a: Array | str, b: Array, fields: Json) -> tuple[Array, Json]:
    """The product and its job, which is erased. A is a matrix, or the id of a hosted one."""
    with connection.progress() as progress, ExitStack() as tidying:
        a_id = a if isinstance(a, str) else tidying.enter_context(connection.uploaded(a, progress))
        # One upload serves for X·X and XᵀX. The server can then also refuse to make one side public.
        if not isinstance(a, str) and is_same_view(a, b):
            operands: Json = {"a_id": a_id, "b_id": a_id}
        elif not isinstance(a, str) and is_same_view(a, b.T):
            operands = {"a_id": a_id, "b_id": a_id, "transpose_b": True}
        else:
            operands = {"a_id": a_id, "b_id": tidying.enter_context(connection.uploaded(b, progress))}

        job = connection.create("/v1/jobs", fields | operands)
        path = f"/v1/jobs/{job['id']}"
        # Erasing a live job cancels it.
        tidying.callback(connection.discard, path)
        while job["status"] in ("queued", "running"):
            _show(job, progress)
            job = connection.json(Request.poll(path, progress.poll_seconds))
        if problem := job.get("error"):
            raise Error._from_problem(problem)
        # The server explains why a cancelled job has no product.
        return _download(connection, path, job.get("result"), progress), job


def _show(job: Json, progress: Progress) -> None:
    state = job["progress"]
    if waiting_for := state.get("waiting_for"):
        progress.show(f"waiting for {waiting_for}")
    else:
        progress.show(job["status"], state["rounds_done"], state["rounds"])


def _download(connection: Connection, path: str, size: Json | None, progress: Progress) -> Array:
    if size and size["dtype"] == "bigint":
        product = connection.json(Request("GET", f"{path}/result"))
        return from_json(product["data"], product["dtype"])
    request = Request("GET", f"{path}/download")
    return connection.send(request, lambda reply: read_npy(reply.iter_bytes(), progress))
