"""Sending a hosted matrix its rows, in pieces, and waiting for them to take effect."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ._arrays import Array, sent_dtype
from ._connection import Connection, Request
from ._errors import Error, Json
from ._progress import Progress

# A poll of a whole matrix ends early only once every writer's changes have ended, so it is kept short.
COUNTING_SECONDS = 0.25


@dataclass
class _Accepted:
    """A change that may not be in effect yet."""

    hosted: Json
    # Repeating it tells whether it failed.
    request: Request | None = None
    # Where its rows went, once it is applied, if the coordinator tells.
    first_row: int | None = None


def host(connection: Connection, matrix: Array, fields: Json) -> Json:
    """The hosted matrix, once all of it is in effect. Nothing stays if that fails."""
    if not len(matrix):
        kind = {"cols": matrix.shape[1], "dtype": sent_dtype(matrix).name}
        return connection.create("/v1/hosted", fields | kind)
    first = matrix[: _rows_per_piece(connection, matrix)]
    path = None
    try:
        with connection.progress() as progress:
            _name_piece(progress, 0, len(first), len(matrix))
            with connection.uploaded(first, progress) as upload:
                hosted = connection.create("/v1/hosted", fields | {"a_id": upload})
                path = f"/v1/hosted/{hosted['id']}"
            accepted = _Accepted(hosted)
            for piece, start in _pieces(connection, matrix, len(first), progress):
                accepted = _send(connection, path, piece, start, None, accepted, progress)
            return _settle(connection, accepted, progress)
    except BaseException:
        if path:
            connection.discard(path)
        raise


def write(connection: Connection, path: str, rows: Array, first_row: int | None) -> tuple[Json, Array | None]:
    """The hosted matrix once the rows are in effect, and their numbers if the coordinator tells them.

    With no `first_row` they go at the end, where another writer's rows may come between two pieces.
    """
    accepted = None
    rows_accepted = 0
    sent = []
    try:
        with connection.progress() as progress:
            for piece, start in _pieces(connection, rows, 0, progress):
                place = None if first_row is None else first_row + start
                accepted = _send(connection, path, piece, start, place, accepted, progress)
                rows_accepted += len(piece)
                sent.append((accepted, len(piece)))
            assert accepted, "an operand is never empty"
            hosted = _settle(connection, accepted, progress)
            numbers = [one.first_row + np.arange(count) for one, count in sent if one.first_row is not None]
            return hosted, np.concatenate(numbers) if len(numbers) == len(sent) else None
    except BaseException as error:
        if rows_accepted:
            error.add_note(
                f"{rows_accepted} of the {len(rows)} rows had been accepted, and are not taken back; "
                "describe() shows what is in effect."
            )
        raise


def remove(connection: Connection, path: str, rows: Array) -> Json:
    with connection.progress() as progress:
        request = Request.once(f"{path}/removals", {"rows": rows.tolist()})
        return _settle(connection, _Accepted(connection.json(request), request), progress)


def refresh(connection: Connection, path: str) -> Json:
    with connection.progress() as progress:
        hosted = connection.json(Request("POST", f"{path}/refresh"))
        return _settle(connection, _Accepted(hosted), progress)


def first_version(connection: Connection, path: str) -> Json:
    """The hosted matrix, once it has rows to query or has failed."""
    with connection.progress() as progress:
        hosted = connection.json(Request("GET", path))
        while hosted["status"] == "placing" and hosted["rows"] == 0:
            hosted = _poll(connection, hosted, progress, progress.poll_seconds)
        return hosted


def _rows_per_piece(connection: Connection, matrix: Array) -> int:
    return max(1, connection.piece_bytes // (matrix.shape[1] * sent_dtype(matrix).itemsize))


def _pieces(
    connection: Connection, matrix: Array, begin: int, progress: Progress
) -> Iterator[tuple[Array, int]]:
    step = _rows_per_piece(connection, matrix)
    for start in range(begin, len(matrix), step):
        piece = matrix[start : start + step]
        _name_piece(progress, start, len(piece), len(matrix))
        yield piece, start


def _name_piece(progress: Progress, start: int, count: int, total: int) -> None:
    if count < total:
        progress.part = f"rows {start:,} to {start + count:,} of {total:,}: "


def _send(
    connection: Connection,
    path: str,
    piece: Array,
    start: int,
    first_row: int | None,
    previous: _Accepted | None,
    progress: Progress,
) -> _Accepted:
    """Uploads a piece while the one before is placed, and writes it only once that is in effect.

    So no piece can follow one that failed.
    """
    try:
        with connection.uploaded(piece, progress) as upload:
            if previous:
                _settle(connection, previous, progress)
            body = {"a_id": upload} if first_row is None else {"a_id": upload, "first_row": first_row}
            request = Request.once(f"{path}/rows", body)
            return _Accepted(connection.json(request), request)
    except Error as error:
        if start and error.type.endswith("/invalid-matrix"):
            error.add_note(f"The rows went in pieces, and this one's row 1 is at index {start} of the array.")
        raise


def _settle(connection: Connection, accepted: _Accepted, progress: Progress) -> Json:
    """The hosted matrix, once this change is in effect. Later changes are not waited for."""
    hosted = accepted.hosted
    path = f"/v1/hosted/{hosted['id']}"
    follow = Request.poll(f"{path}/changes/{hosted['change']}", progress.poll_seconds)
    while True:
        _show(hosted, progress)
        try:
            change = connection.json(follow)
        except Error as error:
            if error.status != 404:
                raise
            break
        if change["status"] == "failed":
            raise _failure(change)
        hosted = connection.json(Request("GET", path))
        if change["status"] == "applied":
            accepted.first_row = change.get("first_row")
            return hosted
    return _settle_by_counting(connection, accepted, progress)


def _settle_by_counting(connection: Connection, accepted: _Accepted, progress: Progress) -> Json:
    """For a coordinator that has no route for one change, or no longer keeps this one."""
    change = accepted.hosted["change"]
    hosted = _poll(connection, accepted.hosted, progress, COUNTING_SECONDS)
    while hosted["change"] - hosted["progress"]["pending_changes"] < change:
        hosted = _poll(connection, hosted, progress, COUNTING_SECONDS)
    last_failed = hosted.get("last_failed_change") or 0
    if last_failed == change or hosted["rows"] == 0:
        raise _failure(hosted)
    # Another writer's later failure may hide this one's.
    if last_failed > change and accepted.request:
        connection.json(accepted.request)
    return hosted


def _failure(report: Json) -> Error:
    problem = report.get("error")
    return Error._from_problem(problem) if problem else Error("the change failed")


def _poll(connection: Connection, hosted: Json, progress: Progress, seconds: float) -> Json:
    _show(hosted, progress)
    return connection.json(Request.poll(f"/v1/hosted/{hosted['id']}", seconds))


def _show(hosted: Json, progress: Progress) -> None:
    state = hosted["progress"]
    if waiting_for := state.get("waiting_for"):
        progress.show(f"waiting for {waiting_for}")
    else:
        progress.show("placing", state["segments_done"], state["segments"])
