"""The package under lost replies, busy servers, failed changes and Ctrl-C."""

import json
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from harness import ADMIN_KEY, Coordinator, Sdmm
from relay import Relay, Reply

import sdmm
from sdmm import _progress

A = np.arange(24, dtype="i1").reshape(6, 4)
B = np.arange(8, dtype="i1").reshape(4, 2)
PRODUCT = A.astype(int) @ B
EYE = np.eye(4, dtype="i1")


def untouched(forward):
    return forward()


def lose_the_reply(forward):
    forward()


def lose_the_request(_):
    return None


def break_the_body(forward):
    return replace(forward(), cut_at=10)


def shorten_the_body(by):
    """As a proxy would that takes the end of a broken stream for the end of the reply."""
    return lambda forward: replace(reply := forward(), body=reply.body[:-by])


def refuse(status, slug, retry_after="0"):
    problem = {"type": f"/problems/{slug}", "title": slug, "status": status, "detail": "not now"}
    headers = [("Content-Type", "application/problem+json"), ("Retry-After", retry_after)]
    return lambda _: Reply(status, headers, json.dumps(problem).encode())


def press_ctrl_c(forward):
    """The server has acted, and the client does not know it yet."""
    forward()
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.fixture
def ctrl_c():
    """A shell starts its background commands with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield press_ctrl_c
    signal.signal(signal.SIGINT, before)


def test_one_connection_serves_everything(pool, relay):
    pool.multiply(A, B)
    hosted = pool.host(A)
    hosted.top(B, 2)
    with pytest.raises(sdmm.Error):
        hosted @ (B / 2)
    assert np.array_equal(hosted @ B, PRODUCT)
    assert len({exchange.client_port for exchange in relay.exchanges}) == 1


def test_a_job_runs_once_whatever_is_lost(pool, relay):
    relay.spoil("POST /v1/matrices", untouched, lose_the_request, refuse(503, "busy"))
    relay.spoil("POST /v1/jobs", lose_the_reply, lambda _: Reply(502, body=b"<html>"), shorten_the_body(3))
    relay.spoil("/download", break_the_body, shorten_the_body(1), shorten_the_body(150))
    relay.spoil("DELETE /v1/jobs", lose_the_reply)
    assert np.array_equal(pool.multiply(A, B), PRODUCT)
    assert len({json.loads(post.reply.body)["id"] for post in relay.seen("POST /v1/jobs") if post.reply}) == 1


def test_rows_are_added_once_whatever_is_lost(pool, relay):
    relay.spoil("POST /v1/hosted$", lose_the_reply)
    relay.spoil("/rows", lose_the_reply, refuse(429, "queue-full"))
    relay.spoil("/multiply", shorten_the_body(8), break_the_body)
    hosted = pool.host(A[:2])
    hosted.append(A[2:])
    assert np.array_equal(hosted @ EYE, A) and len(pool.list_hosted()) == 1


def test_retry_after_is_obeyed_and_retries_end(connect, relay):
    relay.spoil("GET", refuse(429, "queue-full", "1"))
    began = time.monotonic()
    connect().list_hosted()
    assert time.monotonic() - began >= 1
    for fault in refuse(503, "busy", "3600"), refuse(500, "internal"):
        relay.spoil("GET", fault)
        with pytest.raises(sdmm.Error, match="not now"):
            connect().list_hosted()
    relay.spoil("GET", break_the_body)
    with pytest.raises(sdmm.Unreachable):
        connect(retry_seconds=0).list_hosted()


def test_a_server_that_never_answered_is_not_waited_for(monkeypatch):
    with Coordinator() as gone:
        pass
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it was tried again"))
    with pytest.raises(sdmm.Unreachable, match=f"cannot reach {gone.url}.*refused"):
        sdmm.connect(gone.url, ADMIN_KEY).multiply(A, B)


def test_a_query_outlasts_a_restart(keep):
    server = keep(Coordinator("--local-workers", "3"))
    hosted = keep(sdmm.connect(server.url, ADMIN_KEY)).host(A)
    server.kill()
    restart = threading.Timer(0.2, server.start)
    restart.start()
    try:
        assert np.array_equal(hosted @ B, PRODUCT)
    finally:
        restart.join()


def test_too_large_an_upload_is_refused_at_once(keep):
    server = keep(Coordinator("--local-workers", "3", "--max-upload-bytes", "1MiB"))
    with pytest.raises(sdmm.Error, match="--max-upload-bytes") as refusal:
        keep(sdmm.connect(server.url, ADMIN_KEY, retry_seconds=0)).multiply(np.zeros(2**23), np.zeros(2**23))
    assert refusal.value.status == 413


def test_a_failure_to_tidy_up_is_a_warning_beside_the_product(pool, relay, server):
    relay.spoil("DELETE /v1/jobs", refuse(500, "internal"))
    with pytest.warns(sdmm.ServerWarning, match="could not be erased"):
        result = pool.run(A, B)
    assert np.array_equal(result.product, PRODUCT)
    server.api.call("DELETE", f"/v1/jobs/{result.job['id']}")


@pytest.mark.parametrize("moment", ["POST /v1/jobs", "GET /v1/jobs"])
def test_ctrl_c_cancels_and_erases_a_job(pool, relay, ctrl_c, moment):
    relay.spoil(moment, ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        pool.multiply(A, B)
    assert [erasure.reply.status for erasure in relay.seen("DELETE")] == [204] * 3
    assert np.array_equal(pool.multiply(A, B), PRODUCT)


def test_a_job_that_waits_for_its_workers_can_be_given_up(keep, ctrl_c):
    server = keep(Coordinator())
    for domain in "north", "south", "west":
        with Sdmm("worker") as worker:
            server.api.register(worker.url, domain)
    relay = keep(Relay(server.port))
    pool = keep(sdmm.connect(relay.url, ADMIN_KEY))

    def job_ids():
        return [job["id"] for job in server.api.call("GET", "/v1/jobs").json()["jobs"]]

    def cancel_elsewhere(forward):
        server.api.call("POST", f"/v1/jobs/{job_ids()[0]}/cancel")
        return forward()

    relay.spoil("GET /v1/jobs", lambda _: ctrl_c(lambda: None), cancel_elsewhere)
    with pytest.raises(KeyboardInterrupt):
        pool.multiply(A, B)
    assert job_ids() == []
    with pytest.raises(sdmm.Error, match="cancelled"):
        pool.multiply(A, B)
    assert job_ids() == []


@pytest.mark.parametrize("moment", ["POST /v1/hosted$", "GET /v1/hosted/", "/rows"])
def test_ctrl_c_erases_a_half_made_matrix(connect, relay, ctrl_c, moment):
    pool = connect(piece_bytes=8)
    relay.spoil(moment, ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        pool.host(A)
    assert pool.list_hosted() == []


def reporting(**fields):
    """The server's reply, with these fields in the place of its own."""
    return lambda forward: replace(
        reply := forward(), body=json.dumps(json.loads(reply.body) | fields).encode()
    )


def progress_with(pending_changes):
    return {"pending_changes": pending_changes, "segments_done": 0, "segments": 0}


NO_ROOM = {"type": "/problems/no-room", "title": "No room", "status": 507, "detail": "they are full"}
ONE_CHANGE, WHOLE_MATRIX = r"GET /v1/hosted/\w+/changes/", r"GET /v1/hosted/\w+(\?|$)"


@pytest.mark.parametrize("has_route", [True, False], ids=["followed", "counted"])
def test_a_change_that_fails_after_its_acceptance_raises(pool, relay, has_route):
    hosted = pool.host(A)
    changes = lambda: pool.host(A), lambda: hosted.append(A), lambda: hosted.write(0, A), hosted.refresh
    for number, change in enumerate(changes, 1):
        if has_route:
            relay.spoil(ONE_CHANGE, reporting(status="pending"), reporting(status="failed", error=NO_ROOM))
        else:
            relay.spoil(ONE_CHANGE, refuse(404, "not-found"))
            relay.spoil(
                WHOLE_MATRIX, reporting(error=NO_ROOM, last_failed_change=number, progress=progress_with(0))
            )
        with pytest.raises(sdmm.Error, match="they are full") as failure:
            change()
        assert failure.value.status == 507
    assert [found.id for found in pool.list_hosted()] == [hosted.id]


def test_an_append_does_not_wait_for_later_changes(pool, relay):
    hosted = pool.host(A)
    relay.exchanges.clear()
    relay.spoil(WHOLE_MATRIX, reporting(status="placing", change=9, progress=progress_with(7)))
    hosted.append(A)
    assert relay.seen(ONE_CHANGE + r"2\?wait") and not relay.seen(WHOLE_MATRIX + "wait")
    assert np.array_equal(hosted @ EYE, np.vstack([A, A]))


@pytest.mark.parametrize("wanted", [True, False, None])
def test_progress_shows_only_where_it_is_wanted(connect, monkeypatch, capsys, wanted):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "REDRAW_SECONDS", 0)
    connect(progress=wanted, piece_bytes=12).host(A)
    out, shown = capsys.readouterr()
    assert out == ""
    if wanted:
        assert "\rsdmm: rows 3 to 6 of 6: sending 0%" in shown and "placing" in shown
        assert shown.endswith(" \r")
    else:
        assert shown == ""
