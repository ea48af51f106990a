"""A release's hosted matrices, together with today's code."""

import io
import shutil

import numpy as np
import pytest
from harness import ADMIN_KEY, Coordinator, Sdmm, throwaway_postgres, until
from pools import coordinator_on
from releases import A, B, released, upgrade

import sdmm

FLOATS = A / np.arange(1, len(A) + 1)[:, None]


def worker():
    return Sdmm("worker", "--data-dir", "shares")


def registered(keep, api, workers):
    for number, server in enumerate(workers):
        api.register(keep(server).url, f"domain-{number}")
    return workers


def share_files(server):
    return {path.name for path in (server.home / "shares").glob("*.share")}


def wipe(server):
    server.kill()
    shutil.rmtree(server.home / "shares")
    server.start()


def write(api, hosted, rows, key=None, **place):
    """The change's number. It is not waited for."""
    body, headers = {"a": rows.tolist(), **place}, {"Idempotency-Key": key}
    return api.call("POST", f"/v1/hosted/{hosted}/rows", json=body, headers=headers).json()["change"]


def assert_holds(api, hosted, a):
    api.wait_until_ready(hosted)
    if a.dtype.kind == "f":
        np.testing.assert_allclose(api.query(hosted, B), a @ B, rtol=1e-9)
    else:
        assert np.array_equal(api.query(hosted, B), a @ B)


def assert_lives_on(api, hosted, a, workers):
    """It is repaired, changed, multiplied in a job, refreshed and erased."""
    wipe(workers[0])
    until(lambda: share_files(workers[0]), "the repair has begun")
    assert_holds(api, hosted, a)
    write(api, hosted, -A[:7], first_row=len(a) - 3)
    a = np.vstack([a[:-3], -A[:7]])
    assert_holds(api, hosted, a)
    assert np.array_equal(api.product(api.submit(a_id=hosted, b=B.tolist())), a @ B)
    api.call("POST", f"/v1/hosted/{hosted}/refresh")
    assert_holds(api, hosted, a)
    api.call("DELETE", f"/v1/hosted/{hosted}")
    until(lambda: not any(map(share_files, workers)), "its shares are deleted")


def test_stored_matrices_and_workers_directories_open_whole(keep, released_coordinator):
    api = released_coordinator.api
    workers = registered(keep, api, [released(worker()) for _ in range(3)])
    integers, floats = api.host(A, name="integers"), api.host(FLOATS)
    before = [share_files(server) for server in workers]
    for server in released_coordinator, *workers:
        server.kill()
    for server in *workers, released_coordinator:
        upgrade(server)

    assert_holds(api, integers, A)
    assert_holds(api, floats, FLOATS)
    described = api.call("GET", f"/v1/hosted/{integers}").json()
    assert (described["name"], described["repairs"]) == ("integers", 0)
    assert all(before) and [share_files(server) for server in workers] == before
    api.call("DELETE", f"/v1/hosted/{floats}")
    assert_lives_on(api, integers, A, workers)


def test_changes_that_a_release_accepted_take_effect_once(keep, released_coordinator):
    api = released_coordinator.api
    workers = registered(keep, api, [released(worker()) for _ in range(3)])
    changed = api.host(A[:20])
    applied = write(api, changed, A[20:30], key="applied")
    api.wait_until_ready(changed)
    workers[0].kill()
    pending = write(api, changed, A[30:], key="pending")
    write(api, changed, -A[:2], first_row=0)
    unplaced = api.call("POST", "/v1/hosted", json={"a": A.tolist()}).json()["id"]
    assert api.call("GET", f"/v1/hosted/{changed}").json()["progress"]["pending_changes"] == 2

    upgrade(released_coordinator)
    workers[0].start()
    assert write(api, changed, A[20:30], key="applied") == applied
    assert write(api, changed, A[30:], key="pending") == pending
    assert_holds(api, changed, np.vstack([-A[:2], A[2:]]))
    assert_holds(api, unplaced, A)
    for number, first_row in (applied, 20), (pending, 30):
        change = api.call("GET", f"/v1/hosted/{changed}/changes/{number}").json()
        assert (change["status"], change["first_row"], change["rows"]) == ("applied", first_row, 10)


@pytest.mark.parametrize("older", ["coordinator", "workers", "one worker"])
def test_either_sides_workers_host_for_the_others_coordinator(keep, older):
    coordinator, workers = Coordinator(), [worker() for _ in range(3)]
    for server in {"coordinator": [coordinator], "workers": workers, "one worker": workers[:1]}[older]:
        released(server)
    api = keep(coordinator).api
    registered(keep, api, workers)
    assert_lives_on(api, api.host(A), A, workers)


def test_a_released_coordinator_goes_on_beside_todays(keep, tmp_path):
    database = keep(throwaway_postgres())
    older = keep(released(coordinator_on(database, tmp_path))).api
    registered(keep, older, [released(worker()) for _ in range(3)])
    first = older.host(A[:10])
    assert_holds(older, first, A[:10])

    newer = keep(coordinator_on(database, tmp_path)).api
    for hosted in first, newer.host(A[:10]):
        for writer, start in (newer, 10), (older, 20), (newer, 30):
            write(writer, hosted, A[start : start + 10])
            for reader in writer, older, newer:
                assert_holds(reader, hosted, A[: start + 10])


def test_either_sides_commands_host_on_the_others_coordinator(command_and_coordinator, tmp_path):
    run, _ = command_and_coordinator
    np.savetxt(tmp_path / "first.csv", A[:25], fmt="%d", delimiter=",")
    np.save(tmp_path / "rest.npy", A[25:])
    np.save(tmp_path / "b.npy", B)
    np.save(tmp_path / "large.npy", B << 42)
    hosted = run("host", "first.csv", "--name=table").decode().strip()
    run("hosted", "rows", hosted, "rest.npy")
    run("hosted", "refresh", hosted)
    assert b"table" in run("hosted") and "40 × 30".encode() in run("hosted", "show", hosted)

    assert np.array_equal(np.load(io.BytesIO(run("multiply", hosted, "b.npy", "--format=npy"))), A @ B)
    wide = [list(map(int, line.split(b","))) for line in run("multiply", hosted, "large.npy").splitlines()]
    assert wide == ((A @ B).astype(object) << 42).tolist()
    top = np.loadtxt(io.BytesIO(run("multiply", hosted, "b.npy", "--top=1")), delimiter=",", skiprows=1)
    assert np.array_equal(top[:, 1], (A @ B).argmax(axis=0))
    run("hosted", "delete", hosted)
    assert b"table" not in run("hosted")


def test_todays_package_works_with_a_released_coordinator(keep):
    """The script runs the release's own tests of its package against today's coordinator."""
    server = keep(released(Coordinator("--local-workers", "4")))
    pool = keep(sdmm.connect(server.url, ADMIN_KEY, piece_bytes=10 * A[0].nbytes))
    assert np.array_equal(pool.multiply(A, B, s=1), A @ B)
    hosted = pool.hosted(pool.host(A[:25]).id)
    hosted.append(-A[25:])
    hosted.write(25, A[25:])
    hosted.refresh()
    assert hosted.shape == A.shape and np.array_equal(hosted @ B, A @ B)
    assert (hosted @ (B << 42)).tolist() == ((A @ B).astype(object) << 42).tolist()
    assert np.array_equal(hosted.top(B, 1).indices[:, 0], (A @ B).argmax(axis=0))
    np.testing.assert_allclose(pool.host(FLOATS) @ B, FLOATS @ B, rtol=1e-9)
    hosted.delete()
    assert len(pool.list_hosted()) == 1
