"""Any release's jobs, together with today's code."""

import io

import numpy as np
from harness import Coordinator, Sdmm, until
from pools import healthy_domains
from releases import A, B, enrolling_worker, released, upgrade


def test_released_workers_serve_todays_coordinator(keep):
    coordinator = keep(Coordinator())
    for domain in "abc":
        keep(released(enrolling_worker(coordinator, domain)))
    until(lambda: healthy_domains(coordinator.api) == list("abc"), "they have enrolled")
    assert np.array_equal(coordinator.api.product(coordinator.api.submit(a=A.tolist(), b=B.tolist())), A @ B)


def test_todays_workers_serve_a_released_coordinator(keep):
    coordinator = keep(released(Coordinator()))
    for domain in "abc":
        keep(enrolling_worker(coordinator, domain))
    until(lambda: healthy_domains(coordinator.api) == list("abc"), "they have enrolled")
    assert np.array_equal(coordinator.api.product(coordinator.api.submit(a=A.tolist(), b=B.tolist())), A @ B)


def test_either_sides_commands_work_with_the_others_coordinator(command_and_coordinator, tmp_path):
    run, coordinator = command_and_coordinator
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


def test_what_a_release_stored_opens_whole(keep, released_coordinator):
    coordinator = released_coordinator
    api, workers = coordinator.api, {domain: keep(Sdmm("worker")) for domain in "abc"}
    for domain, worker in workers.items():
        api.register(worker.url, domain)
    upload = api.upload(A)
    finished = api.wait(api.submit(a_id=upload, b=B.tolist()))
    workers["c"].kill()
    waiting = api.submit(a_id=upload, b=(2 * B).tolist())

    upgrade(coordinator)
    workers["c"].start()
    assert api.wait(finished["id"]) == finished
    assert np.array_equal(api.product(finished["id"]), A @ B)
    assert np.array_equal(api.product(waiting), 2 * A @ B)
    hosted = api.call("POST", "/v1/hosted", json={"a_id": upload}).json()["id"]
    api.wait_until_ready(hosted)
    assert np.array_equal(api.query(hosted, B), A @ B)
