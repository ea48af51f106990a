"""A release's binary, which `scripts/check-releases` builds, together with today's."""

import io
import os
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
import requests
from harness import ADMIN_KEY, BINARY, Coordinator, Sdmm, throwaway_postgres, until
from pools import healthy_domains, random_matrix

RELEASED = os.environ["SDMM_RELEASED_BIN"]
A, B = random_matrix(1, 40, 30), random_matrix(2, 30, 20)


def released(server):
    server.command[0] = RELEASED
    return server


@pytest.fixture
def keep():
    with ExitStack() as stack:
        yield stack.enter_context


def enrolling_worker(coordinator, domain):
    key = coordinator.api.call("POST", "/v1/keys", json={"name": domain, "role": "worker", "domain": domain})
    return Sdmm("worker", "--coordinator", coordinator.url, env={"SDMM_API_KEY": key.json()["key"]})


def test_released_workers_serve_jobs_beside_todays_which_alone_host(keep):
    coordinator = keep(Coordinator())
    api = coordinator.api
    for domain in "abc":
        keep(released(enrolling_worker(coordinator, domain)))
    until(lambda: healthy_domains(api) == list("abc"), "they have enrolled")
    assert np.array_equal(api.product(api.submit(a=A.tolist(), b=B.tolist())), A @ B)
    with pytest.raises(requests.HTTPError, match="cannot host until their workers are upgraded"):
        api.host(A)

    for domain in "def":
        keep(enrolling_worker(coordinator, domain))
    until(lambda: healthy_domains(api) == list("abcdef"), "they have enrolled")
    assert np.array_equal(api.product(api.submit(a=A.tolist(), b=B.tolist(), t=2, s=1)), A @ B)
    hosted = api.host(A)
    assert np.array_equal(api.query(hosted, B), A @ B)
    assert sorted(row["domain"] for row in api.call("GET", f"/v1/hosted/{hosted}").json()["domains"]) == list(
        "def"
    )


def test_todays_workers_serve_a_released_coordinator(keep):
    coordinator = keep(released(Coordinator()))
    for domain in "abc":
        keep(enrolling_worker(coordinator, domain))
    until(lambda: healthy_domains(coordinator.api) == list("abc"), "they have enrolled")
    assert np.array_equal(coordinator.api.product(coordinator.api.submit(a=A.tolist(), b=B.tolist())), A @ B)


@pytest.mark.parametrize("client", ["released", "today's"])
def test_either_sides_commands_work_with_the_others_coordinator(keep, tmp_path, client):
    coordinator = Coordinator("--local-workers", "4")
    keep(coordinator if client == "released" else released(coordinator))
    environment = {"SDMM_SERVER": coordinator.url, "SDMM_API_KEY": ADMIN_KEY}

    def run(*arguments):
        command = [RELEASED if client == "released" else BINARY, *arguments]
        return subprocess.run(
            command, check=True, stdout=subprocess.PIPE, env=environment, cwd=tmp_path
        ).stdout

    np.save(tmp_path / "a.npy", A)
    np.savetxt(tmp_path / "b.csv", B, fmt="%d", delimiter=",")
    assert np.array_equal(
        np.load(io.BytesIO(run("multiply", "a.npy", "b.csv", "-s1", "--format=npy"))), A @ B
    )
    (job,) = (job["id"] for job in coordinator.api.call("GET", "/v1/jobs").json()["jobs"])
    assert job.encode() in run("jobs") and b"used" in run("jobs", "show", job)
    assert np.array_equal(np.loadtxt(io.BytesIO(run("jobs", "result", job)), delimiter=","), A @ B)
    assert b"local" in run("workers") and b"workers" in run("plan", "--size", "99,99,99", "--compare")
    run("keys", "create", "analyst")
    assert b"analyst" in run("keys")


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_what_a_release_stored_opens_whole(keep, database):
    flags = ("--database-url", keep(throwaway_postgres())) if database == "postgres" else ()
    coordinator = keep(released(Coordinator(*flags, env={"SDMM_STORAGE_KEY": "k" * 32})))
    api, workers = coordinator.api, {domain: keep(Sdmm("worker")) for domain in "abc"}
    for domain, worker in workers.items():
        api.register(worker.url, domain)
    upload = api.upload(A)
    finished = api.wait(api.submit(a_id=upload, b=B.tolist()))
    workers["c"].kill()
    waiting = api.submit(a_id=upload, b=(2 * B).tolist())
    coordinator.kill()

    coordinator.command[0] = BINARY
    coordinator.start()
    workers["c"].start()
    assert api.wait(finished["id"]) == finished
    assert np.array_equal(api.product(finished["id"]), A @ B)
    assert np.array_equal(api.product(waiting), 2 * A @ B)
    hosted = api.call("POST", "/v1/hosted", json={"a_id": upload}).json()["id"]
    api.wait_until_ready(hosted)
    assert np.array_equal(api.query(hosted, B), A @ B)
