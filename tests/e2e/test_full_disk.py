"""A full disk under SQLite, the store or Postgres: a clear error, nothing lost, and no restart needed."""

import shutil

import numpy as np
import pytest
import requests
from faults import filled, small_disk
from harness import Coordinator, Postgres, Sdmm, until
from pools import multiplies, random_matrix, readiness

X = random_matrix(1, 4, 4)


def on_sqlite(disk, keep, elsewhere):
    return [f"--data-dir={disk}", f"--storage-url={elsewhere.as_uri()}"], "the database's disk is full"


def on_the_store(disk, keep, elsewhere):
    return [f"--storage-url={disk.as_uri()}"], "the storage is full;"


def on_postgres(disk, keep, elsewhere):
    cluster = keep(Postgres())
    (tables := disk / "tables").mkdir()
    shutil.chown(tables, cluster.home.owner())
    cluster.sql(f"CREATE TABLESPACE small LOCATION '{tables}'")
    cluster.sql("CREATE DATABASE sdmm TABLESPACE small")
    return [f"--database-url={cluster.url}?dbname=sdmm"], "the database's disk is full"


@pytest.mark.parametrize("place", [on_sqlite, on_the_store, on_postgres])
def test_what_was_accepted_is_finished_once_there_is_room(keep, tmp_path, place):
    disk = keep(small_disk(32))
    flags, cause = place(disk, keep, tmp_path)
    server, worker = keep(Coordinator(*flags, "--local-workers=2", "--lease-seconds=2")), keep(Sdmm("worker"))
    api = server.api
    api.register(worker.url, "late")
    done = api.wait(api.submit(a=X.tolist(), b=X.tolist()))["id"]
    worker.kill()
    accepted = {-1: api.submit(a=[[-1]], b=[[3]])}

    with filled(disk):
        # A database has some room left in the files that it has already.
        with pytest.raises(requests.HTTPError, match=f"503 .*{cause}"):
            for number in range(900):
                accepted[number] = api.submit(a=[[number]], b=[[3]])
        until(lambda: readiness(api) == 503, "the coordinator is not ready")
        worker.start()
        server.kill()
        server.spawn()
        until(lambda: np.array_equal(api.product(done), X @ X), "a new process serves the old result")

    until(lambda: readiness(api) == 200, "the coordinator is ready")
    assert all(api.product(job) == [[3 * number]] for number, job in accepted.items())
    assert len(api.call("GET", "/v1/jobs?limit=500").json()["jobs"]) == len(accepted) + 1
    assert multiplies(api)


def test_uploads_leave_sqlite_the_room_to_erase_them(keep):
    disk = keep(small_disk(16))
    api = keep(Coordinator(f"--data-dir={disk}", "--local-workers=3")).api
    uploads = []
    for rows in (4096, 256, 16):
        with pytest.raises(requests.HTTPError, match="503 .*the storage is full;"):
            for _ in range(100):
                uploads.append(api.upload(np.ones((rows, 1024), np.uint8)))
    assert not list(disk.rglob("*#*"))
    for upload in uploads:
        api.call("DELETE", f"/v1/matrices/{upload}")
    api.upload(np.ones((4096, 1024), np.uint8))
    assert multiplies(api)
