"""Two coordinators on one Postgres, the replicas of a domain, and what an operator sees of them."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from os import environ

import numpy as np
import pytest
import requests
from harness import ADMIN_KEY, ROOT, Api, Sdmm, throwaway_postgres, until
from pools import (
    STORAGE_KEY,
    coordinator_on,
    finished_jobs,
    healthy_domains,
    jobs_started,
    log_lines,
    metric,
    random_matrix,
    workers,
)
from prometheus_client.openmetrics.parser import text_string_to_metric_families

A, B = random_matrix(1, 5, 7), random_matrix(2, 7, 3)
# With t = 1 and s = 0, a job needs every one of them.
DOMAINS = ["east", "north", "west"]


class Cluster:
    def __init__(self, database, folder, keep):
        self.keep = keep
        flags = ("--lease-seconds=5", "--drain-seconds=1")
        self.coordinators = [keep(coordinator_on(database, folder, *flags)) for _ in range(2)]
        self.first, self.second = (coordinator.api for coordinator in self.coordinators)
        self.domains = []
        self.workers = [self.add_worker(domain) for domain in DOMAINS]

    def add_worker(self, domain):
        """It enrols over TLS with the first coordinator, and the second learns of it."""
        key = self.first.call("POST", "/v1/keys", json={"name": domain, "role": "worker", "domain": domain})
        flags = ("--threads=1", "--coordinator", self.first.url)
        worker = self.keep(Sdmm("worker", *flags, env={"SDMM_API_KEY": key.json()["key"]}))
        self.domains = sorted([*self.domains, domain])
        both = (self.first, self.second)
        until(lambda: all(healthy_domains(api) == self.domains for api in both), f"{domain} has enrolled")
        return worker

    def holder_and_other(self):
        """The coordinator that runs the test's one job, and the one that does not."""
        until(lambda: has_shares_out(self.first) or has_shares_out(self.second), "the job runs")
        return self.coordinators if jobs_started(self.first) else self.coordinators[::-1]

    def finished(self):
        return sorted(job for coordinator in self.coordinators for job in finished_jobs(coordinator.log))

    def assert_finished_once(self, *jobs):
        until(lambda: len(self.finished()) >= len(jobs), "every end is logged")
        assert self.finished() == sorted(jobs)


def has_shares_out(api):
    return any(worker["in_flight"] for worker in workers(api))


def psql(url, statement):
    command = [f"{environ['PG_BIN']}/psql", "--no-psqlrc", "-Atc", statement, url]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


@pytest.fixture(scope="module")
def postgres():
    with throwaway_postgres() as url:
        yield url


@pytest.fixture
def cluster(postgres, tmp_path):
    psql(postgres, "CREATE DATABASE pool")
    try:
        with ExitStack() as held:
            yield Cluster(postgres.removesuffix("postgres") + "pool", tmp_path, held.enter_context)
    finally:
        psql(postgres, "DROP DATABASE pool WITH (FORCE)")


@contextmanager
def paused(*servers):
    for server in servers:
        server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for server in servers:
            server.process.send_signal(signal.SIGCONT)


def submit(api, **options):
    return api.submit(a=A.tolist(), b=B.tolist(), **options)


def test_any_coordinator_serves_any_job(cluster):
    first, second = cluster.first, cluster.second
    job = second.submit(a_id=first.upload(A), b_id=second.upload(B))
    assert np.array_equal(first.product(job), A @ B) and np.array_equal(second.product(job), A @ B)
    first.call("DELETE", f"/v1/jobs/{job}")
    assert second.call("GET", "/v1/jobs").json()["jobs"] == []


def test_a_key_is_revoked_everywhere_at_once(cluster):
    key = cluster.first.call("POST", "/v1/keys", json={"name": "analyst", "role": "client"}).json()
    client = Api(cluster.second.url, key["key"])
    assert np.array_equal(client.product(submit(client)), A @ B)
    cluster.first.call("DELETE", f"/v1/keys/{key['id']}")
    with pytest.raises(requests.HTTPError, match="401"):
        submit(client)


def test_a_request_repeated_at_both_is_one_job_that_ends_once(cluster):
    def post(number):
        api = Api(cluster.coordinators[number % 2].url)
        body, headers = {"a": A.tolist(), "b": B.tolist()}, {"Idempotency-Key": f"request-{number // 2}"}
        return api.call("POST", "/v1/jobs", json=body, headers=headers).json()["id"]

    with ThreadPoolExecutor(8) as threads:
        jobs = list(threads.map(post, range(80)))
    assert jobs[::2] == jobs[1::2] and len(set(jobs)) == 40
    assert all(np.array_equal(cluster.first.product(job), A @ B) for job in jobs[::2])
    cluster.assert_finished_once(*jobs[::2])


def test_a_wait_ends_when_the_other_coordinator_finishes(cluster):
    with ThreadPoolExecutor(1) as threads:
        with paused(cluster.workers[0]):
            job = submit(cluster.first)
            holder, other = cluster.holder_and_other()
            waiting = threads.submit(Api(other.url).call, "GET", f"/v1/jobs/{job}?wait=60")
            assert other.api.call("GET", f"/v1/jobs/{job}?wait=0.5").json()["status"] == "running"
            assert not waiting.done()
        assert waiting.result().json()["status"] == "succeeded"
    cluster.assert_finished_once(job)
    assert finished_jobs(holder.log) == [job]


def test_a_cancellation_reaches_the_other_coordinator(cluster):
    with paused(cluster.workers[0]):
        job = submit(cluster.first)
        holder, other = cluster.holder_and_other()
        other.api.call("POST", f"/v1/jobs/{job}/cancel")
        until(lambda: not has_shares_out(holder.api), "the holder lets go")
    assert holder.api.wait(job)["status"] == "cancelled"


@pytest.mark.parametrize(("ending", "attempts"), [(signal.SIGKILL, 2), (signal.SIGTERM, 1)])
def test_one_takes_over_when_the_other_ends(cluster, ending, attempts):
    with paused(cluster.workers[0]):
        job = submit(cluster.first)
        holder, other = cluster.holder_and_other()
        holder.process.send_signal(ending)
        assert holder.process.wait(60) == (0 if ending == signal.SIGTERM else -ending)
    assert np.array_equal(other.api.product(job), A @ B)
    # A job that was handed back does not count the attempt.
    assert other.api.wait(job)["attempts"] == attempts
    cluster.assert_finished_once(job)


def test_a_coordinator_that_wakes_late_does_not_finish_again(cluster):
    with ExitStack() as asleep:
        with paused(cluster.workers[0]):
            job = submit(cluster.first)
            holder, other = cluster.holder_and_other()
            asleep.enter_context(paused(holder))
        ended = other.api.wait(job)
    until(lambda: not has_shares_out(holder.api), "the old holder lets go")
    assert holder.api.wait(job) == ended
    assert np.array_equal(holder.api.product(job), A @ B)
    cluster.assert_finished_once(job)


def test_replicas_are_one_domain(cluster):
    cluster.add_worker("east")
    with pytest.raises(requests.HTTPError, match=r"422 .*need 4 trust domains.* 3 are registered"):
        submit(cluster.second, s=1)


def test_replicas_divide_a_share_and_cover_for_each_other(cluster):
    api, replicas = cluster.first, [cluster.workers[0], cluster.add_worker("east")]
    # Four bits need one prime, so the domain gets one share.
    a, b = random_matrix(1, 2048, 256) % 16, random_matrix(2, 256, 8) % 16
    inputs = {"a_id": api.upload(a), "b_id": api.upload(b), "bits": 4}

    def requests_in_hand():
        seen = (worker for c in cluster.coordinators for worker in workers(c.api))
        return [worker["in_flight"] for worker in seen if worker["domain"] == "east" and worker["in_flight"]]

    with paused(*replicas):
        job = api.submit(**inputs)
        until(lambda: requests_in_hand() == [1, 1], "each replica has a part")
        replicas[0].kill()
    assert np.array_equal(api.product(job), a @ b)
    assert api.wait(job)["progress"]["rounds"] == 1 and api.wait(job)["progress"]["retries"] == 0


def test_readiness_follows_the_database(cluster, postgres):
    def wait_for(status):
        for api in (cluster.first, cluster.second):
            url = f"{api.url}/readyz"
            until(lambda api=api, url=url: api.session.get(url).status_code == status, f"{url} is {status}")

    psql(postgres, "ALTER DATABASE pool ALLOW_CONNECTIONS false")
    psql(postgres, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = 'pool'")
    wait_for(503)
    assert metric(cluster.first, "sdmm_workers", state="up") == 3
    psql(postgres, "ALTER DATABASE pool ALLOW_CONNECTIONS true")
    wait_for(200)
    assert np.array_equal(cluster.second.product(submit(cluster.first)), A @ B)


def test_metrics_add_up(cluster):
    def total(name, **labels):
        return metric(cluster.first, name, **labels) + metric(cluster.second, name, **labels)

    with paused(cluster.workers[0]):
        jobs = [submit(cluster.first)]
        until(lambda: metric(cluster.second, "sdmm_jobs", status="running") == 1, "the gauge shows the job")
    jobs += [submit(cluster.second) for _ in range(3)]
    plans = [cluster.first.wait(job)["plan"] for job in jobs]
    until(lambda: total("sdmm_jobs_ended_total", status="succeeded") == 4, "every end is counted")

    assert total("sdmm_jobs") == 0
    assert total("sdmm_share_bytes_total") == sum(plan["bytes_up"] for plan in plans)
    assert total("sdmm_answer_bytes_total") == sum(plan["bytes_down"] for plan in plans)
    assert total("sdmm_http_requests_total", route="/v1/jobs", status="202") == 4
    for phase in ("queue", "load", "multiply", "store"):
        assert total("sdmm_phase_seconds_count", phase=phase) == 4
    for domain in DOMAINS:
        assert total("sdmm_shares_total", domain=domain, outcome="used") >= 4
    cluster.workers[0].kill()
    until(lambda: total("sdmm_workers", domain="east", state="down") == 2, "both see the worker down")


def test_a_scraper_gets_strict_open_metrics(cluster):
    cluster.first.wait(submit(cluster.first))
    reply = cluster.first.call("GET", "/metrics", headers={"Accept": "application/openmetrics-text"})
    assert reply.headers["Content-Type"].startswith("application/openmetrics-text")
    types = {family.name: family.type for family in text_string_to_metric_families(reply.text)}
    assert types["sdmm_share_bytes"] == "counter" and "unknown" not in types.values()
    manual = (ROOT / "docs/deployment.md").read_text()
    assert [name for name in types if f"`{name}" not in manual] == []


def test_any_domain_name_is_a_label(cluster):
    name = 'a "quoted" \\ name'
    cluster.add_worker(name)
    assert metric(cluster.first, "sdmm_workers", domain=name, state="up") == 1


def test_logs_are_json_and_lead_from_a_request_to_its_job(cluster):
    entry, headers = 918273645, {"X-Request-Id": "from-the-client"}
    reply = cluster.first.call("POST", "/v1/jobs", json={"a": [[entry]], "b": [[1]]}, headers=headers)
    job = reply.json()["id"]
    assert reply.headers["X-Request-Id"] == "from-the-client"
    assert cluster.second.product(job) == [[entry]]
    cluster.assert_finished_once(job)

    (accepted,) = (line for line in log_lines(cluster.coordinators[0].log) if line.get("job_id") == job)
    assert accepted["span"]["request_id"] == "from-the-client"
    private = [
        str(entry),
        ADMIN_KEY,
        STORAGE_KEY,
        *(worker.env["SDMM_API_KEY"] for worker in cluster.workers),
    ]
    for server in (*cluster.coordinators, *cluster.workers):
        lines = log_lines(server.log)
        assert lines and all({"timestamp", "level", "message"} <= line.keys() for line in lines)
        assert not any(text in server.log.read_text() for text in private)
