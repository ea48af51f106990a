"""A clock that jumps by an hour. Only the test's own processes see the jump."""

import os
import signal
import sqlite3
import time
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest
from faults import Faults
from harness import Coordinator, Postgres, Sdmm, until
from pools import coordinator_on, healthy_domains, random_matrix

HOUR = 3600
X = random_matrix(1, 4, 4)
FLAGS = ("--local-workers=2", "--retention-seconds=600")


def enrolled_worker(keep, server, env=None):
    key = server.api.call("POST", "/v1/keys", json={"name": "w", "role": "worker", "domain": "w"}).json()[
        "key"
    ]
    worker = keep(Sdmm("worker", "--coordinator", server.url, env={"SDMM_API_KEY": key} | (env or {})))
    until(lambda: "w" in healthy_domains(server.api), "the worker has enrolled")
    return worker


def held_job(api, worker, **request):
    """It runs until the worker gets SIGCONT."""
    worker.process.send_signal(signal.SIGSTOP)
    job = api.submit(**request)
    until(lambda: api.call("GET", f"/v1/jobs/{job}").json()["status"] == "running", "the job runs")
    return job


def is_about_now(timestamp):
    return abs(datetime.fromisoformat(timestamp).timestamp() - time.time()) < HOUR / 4


@pytest.mark.parametrize("jump", [HOUR, -HOUR])
def test_one_machine_loses_nothing_and_takes_up_its_jobs_after_a_crash(keep, jump):
    faults = keep(Faults())
    server = keep(Coordinator(*FLAGS, "--lease-seconds=1", env=faults.env))
    api, worker = server.api, enrolled_worker(keep, server, faults.env)
    upload, hosted = api.upload(X), api.host(X)
    done = api.wait(api.submit(a_id=upload, b_id=upload))["id"]
    running = held_job(api, worker, a_id=upload, b_id=upload)

    faults.set("clock", jump)
    until(lambda: "clock has jumped" in server.log.read_text(), "the jump is logged")
    later = api.submit(a_id=upload, b_id=upload)
    server.kill()
    worker.process.send_signal(signal.SIGCONT)
    server.start()

    assert all(np.array_equal(api.product(job), X @ X) for job in (done, running, later))
    jobs = api.call("GET", "/v1/jobs").json()["jobs"]
    assert [job["id"] for job in jobs] == [later, running, done] and is_about_now(jobs[0]["finished_at"])
    api.call("POST", f"/v1/hosted/{hosted}/refresh")
    api.wait_until_ready(hosted)
    assert np.array_equal(api.query(hosted, X), X @ X)


@pytest.mark.parametrize("jump", [HOUR, -HOUR])
@pytest.mark.parametrize("whose", ["a coordinator's", "the database's"])
def test_coordinators_agree_whichever_clock_jumps(keep, tmp_path, whose, jump):
    faults = keep(Faults())
    database = keep(Postgres(env=faults.env if whose == "the database's" else {}))
    first, second = (coordinator_on(database.url, tmp_path, *FLAGS) for _ in range(2))
    second.env |= faults.env
    api = keep(first).api
    worker, upload = enrolled_worker(keep, first), api.upload(X)
    running = held_job(api, worker, a_id=upload, b_id=upload)

    faults.set("clock", jump)
    if whose == "the database's":
        skewed = "SELECT 1 FROM clock WHERE abs(steady - reference) > 1e9"
        until(lambda: database.sql(skewed), "the first coordinator has noticed")
    later = keep(second).api.submit(a_id=upload, b_id=upload)
    worker.process.send_signal(signal.SIGCONT)
    for job in (running, later):
        assert np.array_equal(second.api.product(job), X @ X)
        state = api.wait(job)
        assert state["attempts"] == 1 and is_about_now(state["created_at"])


def test_an_object_that_only_looks_old_is_not_swept_before_its_row_arrives(keep, tmp_path):
    server = keep(Coordinator(f"--data-dir={tmp_path}", "--local-workers=3", "--orphan-seconds=4"))
    late, orphan = (server.api.upload(X) for _ in range(2))
    server.kill()
    (folder,) = (tmp_path / "matrices").iterdir()
    with closing(sqlite3.connect(tmp_path / "sdmm.sqlite", isolation_level=None)) as database:
        row = database.execute("SELECT * FROM matrices WHERE id = ?", [late]).fetchone()
        database.execute("DELETE FROM matrices")
        for name in (late, orphan):
            os.utime(folder / name, (time.time() - HOUR,) * 2)
        server.spawn()
        until(lambda: "no row needs" in server.log.read_text(), "the sweep has had a first look")
        database.execute(f"INSERT INTO matrices VALUES ({', '.join('?' * len(row))})", row)
    until(lambda: not (folder / orphan).exists(), "the orphan is swept")
    assert np.array_equal(server.api.product(server.api.submit(a_id=late, b_id=late)), X @ X)
