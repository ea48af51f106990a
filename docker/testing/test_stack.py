"""The Compose stack gives right products while its parts fail. Each test leaves the pool whole."""

import io
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from uuid import uuid4

import numpy as np
import pytest
import requests
from harness import ROOT, until
from pools import jobs_started, random_matrix, workers

COORDINATORS = ("coordinator", "coordinator-2")
WORKERS = [f"worker-{domain}" for domain in "abcdef"]
A, B = random_matrix(1, 40, 30), random_matrix(2, 30, 20)


def multiply(api, **options):
    """The job, once its product has been checked."""
    job = api.submit(a=A.tolist(), b=B.tolist(), timeout_seconds=180, **options)
    assert np.array_equal(api.product(job), A @ B)
    return api.wait(job)


@contextmanager
def steady_traffic(stack, hosted=None):
    """Checks one job after another, as a client that turns to the other coordinator when one is away.

    If A is `hosted`, a query follows each job. Gives a function that waits for the next right product.
    """
    apis, stop, checked = itertools.cycle(map(stack.api, COORDINATORS)), threading.Event(), []

    def on_either(action):
        answers = []

        def attempt():
            with suppress(requests.exceptions.ChunkedEncodingError):
                try:
                    answers.append(action(next(apis)))
                except requests.HTTPError as refusal:
                    if refusal.response.status_code != 503:
                        raise
            return answers

        until(attempt, "a coordinator answers", 180)
        return answers[0]

    def check(a):
        request = {
            "json": {"a": a.tolist(), "b": B.tolist(), "t": 1, "s": 1, "timeout_seconds": 180},
            "headers": {"Idempotency-Key": str(uuid4())},
        }
        job = on_either(lambda api: api.call("POST", "/v1/jobs", **request).json()["id"])
        assert np.array_equal(on_either(lambda api: api.product(job)), a @ B)
        if hosted:
            assert np.array_equal(on_either(lambda api: api.query(hosted, a.T)), A @ a.T)
        checked.append(job)

    def keep_checking():
        while not stop.wait(0.05):
            check(random_matrix(len(checked), *A.shape))

    def next_product():
        count = len(checked)
        until(lambda: len(checked) > count or (client.done() and client.result()), "a job succeeds", 240)

    with ThreadPoolExecutor(1) as thread:
        client = thread.submit(keep_checking)
        try:
            yield next_product
            next_product()
        finally:
            stop.set()
        client.result()


def test_the_manuals_first_product(stack):
    printed = stack.compose("run", "--rm", "-T", "client", "multiply", "a.csv", "b.csv", "-t", "2", "-s", "1")
    files = (ROOT / "examples/data/a.csv", ROOT / "examples/data/b.csv", io.StringIO(printed))
    a, b, product = (np.loadtxt(file, delimiter=",", dtype=np.int64) for file in files)
    assert np.array_equal(product, a @ b)


def test_links_are_pinned_and_containers_confined(stack):
    assert all(worker["pinned"] and worker["url"].startswith("https://") for worker in workers(stack.api()))
    admin_key, worker_keys = stack.key, set()
    for service in WORKERS:
        container = stack.container(service)
        details = stack.inspect(container)
        domain = service.removeprefix("worker-")
        volumes = [(mount["Name"], mount["RW"]) for mount in details["Mounts"] if mount["Type"] != "tmpfs"]
        assert sorted(volumes) == [
            (f"{stack.name}_key-{domain}", False),
            (f"{stack.name}_shares-{domain}", True),
        ]
        assert list(details["NetworkSettings"]["Networks"]) == [f"{stack.name}_domain-{domain}"]
        script = "id -u; ls /secrets; cat /secrets/api.key"
        user, *files, key = stack.docker("exec", container, "sh", "-c", script).split()
        assert (user, files) == ("10001", ["api.key", "ca.crt"])
        worker_keys.add(key)
    assert len(worker_keys | {admin_key}) == len(WORKERS) + 1 and len(admin_key) == 64


def test_containers_report_their_health(stack):
    containers = [stack.container(service) for service in ("coordinator", "worker-a")]
    until(
        lambda: all(stack.inspect(c)["State"]["Health"]["Status"] == "healthy" for c in containers), "healthy"
    )


def test_one_worker_stopped_and_another_cut_off(stack):
    stopped, cut, network = stack.container("worker-b"), stack.container("worker-c"), f"{stack.name}_domain-c"
    api = stack.api()
    with steady_traffic(stack) as next_product:
        next_product()
        stack.docker("stop", stopped)
        assert stack.inspect(stopped)["State"]["ExitCode"] == 0
        until(lambda: "b" not in [worker["domain"] for worker in workers(api)], "the worker has left")
        stack.docker("network", "disconnect", network, cut)
        # This needs all five that are still registered, and so meets the one that is cut off.
        job = multiply(api, t=1, s=2)
        assert {share["domain"] for share in job["shares"] if share["outcome"] == "used"} <= set("adef")
        stack.wait_for_pool("adef")
        next_product()
        stack.docker("network", "connect", network, cut)
        stack.docker("start", stopped)
        stack.wait_for_pool()
    multiply(api, t=2, s=1)


def test_a_coordinator_killed_in_the_middle_of_a_job(stack):
    coordinators = {stack.container(name): stack.api(name) for name in COORDINATORS}
    links = [(f"{stack.name}_domain-{domain}", stack.container(f"worker-{domain}")) for domain in "ef"]
    # With two of the six cut off, a job that needs five answers cannot end.
    for link in links:
        stack.docker("network", "disconnect", *link)
    before = {container: jobs_started(api) for container, api in coordinators.items()}
    job = stack.api().submit(a=A.tolist(), b=B.tolist(), t=2, s=1)

    def holders():
        return [container for container, api in coordinators.items() if jobs_started(api) > before[container]]

    until(holders, "the job runs")
    (holder,) = holders()
    stack.docker("kill", holder)
    (survivor,) = (api for container, api in coordinators.items() if container != holder)
    for network, container in links:
        stack.docker("network", "connect", network, container)
        # It may have been given the dead coordinator's address, and enrols with that.
        stack.docker("restart", "-t0", container)
    assert np.array_equal(survivor.product(job), A @ B)
    assert survivor.wait(job)["attempts"] == 2
    stack.docker("start", holder)
    stack.wait_for_pool()


@contextmanager
def hosted_on_all_six(stack):
    hosted = stack.api().host(A, t=2, s=1, partition={"k": 1, "m": 1, "l": 1})
    try:
        yield hosted
    finally:
        stack.api().call("DELETE", f"/v1/hosted/{hosted}")
    until(lambda: not any(share_files(stack)), "the workers have erased their shares")


def share_files(stack):
    """For each domain, the files of shares on its volume, with their inodes."""
    find = ("find", "/var/lib/sdmm", "-type", "f", "-size", "+0", "-printf", "%p:%i ")
    return [sorted(stack.docker("exec", stack.container(service), *find).split()) for service in WORKERS]


def test_a_rolling_restart_under_jobs_and_queries(stack):
    with hosted_on_all_six(stack) as hosted:
        placed = share_files(stack)
        with steady_traffic(stack, hosted) as next_product:
            for service in ("postgres", *COORDINATORS, *WORKERS):
                stack.docker("restart", stack.container(service))
                stack.wait_for_pool()
                next_product()
        stack.api().wait_until_ready(hosted)
        assert np.array_equal(stack.api().query(hosted, np.eye(A.shape[1], dtype=np.int64)), A)
        assert all(placed) and share_files(stack) == placed, "no share had to be sent again"


def test_scale_adds_replicas_and_no_domain(stack):
    stack.compose("--profile", "ha", "up", "-d", "--scale", "worker-a=3")
    stack.wait_for_pool("aaabcdef")
    assert sorted(share["domain"] for share in multiply(stack.api(), t=2, s=1)["shares"]) == list("abcdef")
    with pytest.raises(requests.HTTPError, match="6 are registered"):
        multiply(stack.api(), t=3)
    stack.compose("--profile", "ha", "up", "-d", "--scale", "worker-a=1")
    stack.wait_for_pool()


def test_jobs_keys_and_hosted_matrices_outlive_the_containers(stack):
    job, keys = multiply(stack.api())["id"], stack.api().call("GET", "/v1/keys").json()
    with hosted_on_all_six(stack) as hosted:
        placed = share_files(stack)
        stack.compose("--profile", "ha", "down")
        stack.compose("--profile", "ha", "up", "-d")
        stack.wait_for_pool()
        assert np.array_equal(stack.api().query(hosted, B), A @ B)
        assert share_files(stack) == placed
    assert np.array_equal(stack.api().product(job), A @ B)
    assert stack.api().call("GET", "/v1/keys").json() == keys
    multiply(stack.api(), t=2, s=1)
