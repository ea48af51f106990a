"""Many workers and many small jobs over two coordinators: none lost, none finished twice, no leak.

It also measures what an idle worker, a small job and a wide job cost.
Run it with `scripts/soak`.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from harness import BINARY, Api, Coordinator, throwaway_postgres, until
from pools import coordinator_on, finished_jobs, healthy_domains, metric, random_matrix

CLIENTS = 8
STAGES = 10
# Two renewals of each worker's registration.
IDLE_SECONDS = 40
# The last stages may hold this much more than those that follow the warm-up.
GROWTH = 1.15


class Usage(NamedTuple):
    mebibytes: float
    descriptors: int
    cpu_seconds: float


def usage(processes: Sequence[psutil.Process]) -> Usage:
    """Summed over the processes. Pages that they share, such as the binary's, are left out."""
    memory, descriptors, cpu = 0, 0, 0.0
    for process in processes:
        # Postgres's helpers come and go; their time passes to their parent.
        with suppress(psutil.NoSuchProcess):
            held = process.memory_info()
            memory += held.rss - held.shared
            descriptors += process.num_fds()
            cpu += sum(process.cpu_times()[:4])
    return Usage(memory / 2**20, descriptors, cpu)


class Pool:
    def __init__(self, held: ExitStack) -> None:
        self.held, database = held, held.enter_context(throwaway_postgres())
        folder = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="sdmm-soak-")))
        self.coordinators: list[Coordinator] = [
            held.enter_context(coordinator_on(database, folder)) for _ in range(2)
        ]
        self.postgres = postmaster(database)
        self.workers: list[subprocess.Popen[bytes]] = []

    def grow(self, workers: int, domains: int) -> None:
        """The workers enrol over TLS, half with each coordinator."""
        requests = ({"name": "soak", "role": "worker", "domain": f"d{n}"} for n in range(domains))
        keys = [self.coordinators[0].api.call("POST", "/v1/keys", json=r).json()["key"] for r in requests]
        for number in range(workers):
            coordinator = self.coordinators[number % 2]
            command = [BINARY, "worker", "--listen=127.0.0.1:0", "--threads=1", "--log-level=error"]
            env = coordinator.env | {
                "SDMM_COORDINATOR": coordinator.url,
                "SDMM_API_KEY": keys[number % domains],
            }
            self.workers.append(self.held.enter_context(subprocess.Popen(command, env=env)))
            self.held.callback(self.workers[-1].kill)
        apis = [coordinator.api for coordinator in self.coordinators]
        until(lambda: all(len(healthy_domains(api)) == workers for api in apis), "all have enrolled", 300)

    def usage(self) -> dict[str, Usage]:
        return {
            "coordinators": usage([psutil.Process(server.process.pid) for server in self.coordinators]),
            "workers": usage([psutil.Process(worker.pid) for worker in self.workers]),
            "postgres": usage([self.postgres, *self.postgres.children()]),
        }

    def multiply(self, seeds: range) -> list[str]:
        """Each job is submitted to one coordinator, and its product is fetched from the other."""
        apis, jobs = [Api(coordinator.url) for coordinator in self.coordinators], []
        for turn, seed in enumerate(seeds):
            a, b = random_matrix(2 * seed, 16, 16), random_matrix(2 * seed + 1, 16, 16)
            jobs.append(apis[turn % 2].submit(a=a.tolist(), b=b.tolist(), t=1, s=1))
            if not np.array_equal(apis[1 - turn % 2].product(jobs[-1]), a @ b):
                raise AssertionError(f"{jobs[-1]} has a wrong product")
        return jobs


def postmaster(url: str) -> psutil.Process:
    command = [f"{os.environ['PG_BIN']}/psql", "-XAtc", "SELECT pg_read_file('postmaster.pid')", url]
    return psutil.Process(int(subprocess.check_output(command).split()[0]))


def report_idle(pool: Pool) -> None:
    before = pool.usage()
    time.sleep(IDLE_SECONDS)
    for name, after in pool.usage().items():
        cores = (after.cpu_seconds - before[name].cpu_seconds) / IDLE_SECONDS
        print(f"idle: {name} {after.mebibytes:.0f} MiB, {after.descriptors} files, {cores:.2%} of a core")


def run_jobs(pool: Pool, count: int) -> tuple[list[str], list[dict[str, Usage]]]:
    """The jobs, and what the processes held after each stage."""
    jobs: list[str] = []
    stages, before, began = [], pool.usage(), time.monotonic()
    with ThreadPoolExecutor(CLIENTS) as clients:
        for stage in range(1, STAGES + 1):
            seeds = range(len(jobs), count * stage // STAGES)
            for part in clients.map(pool.multiply, (seeds[client::CLIENTS] for client in range(CLIENTS))):
                jobs += part
            stages.append(pool.usage())
            held = (f"{name} {u.mebibytes:.0f} MiB, {u.descriptors} files" for name, u in stages[-1].items())
            print(f"{len(jobs):>6} jobs: {'; '.join(held)}")
    print(f"{count / (time.monotonic() - began):.0f} jobs a second")
    for name, after in stages[-1].items():
        print(f"{name}: {1000 * (after.cpu_seconds - before[name].cpu_seconds) / count:.2f} ms of CPU a job")
    return jobs, stages


def report_wide_job(pool: Pool, cuts: int) -> None:
    """One prime of a 2048 × 2048 product, with each dimension in that many parts."""
    api, (a, b) = pool.coordinators[0].api, (random_matrix(seed, 2048, 2048) % 128 for seed in (1, 2))
    inputs, partition = {"a_id": api.upload(a), "b_id": api.upload(b)}, dict.fromkeys("kml", cuts)
    before = pool.usage()
    job = api.wait(api.submit(**inputs, bits=7, t=2, s=1, partition=partition))
    spent = {name: after.cpu_seconds - before[name].cpu_seconds for name, after in pool.usage().items()}
    if not np.array_equal(api.product(job["id"]), a.astype(float) @ b.astype(float)):
        raise AssertionError(f"{job['id']} has a wrong product")
    plan = job["plan"]
    print(
        f"a job on {plan['workers']} domains: {plan['bytes_up'] / 2**20:.0f} MiB up, "
        f"{plan['bytes_down'] / 2**20:.0f} MiB down, {job['progress']['retries']} retries; CPU seconds: "
        f"coordinators {spent['coordinators']:.2f}, workers {spent['workers']:.2f}"
    )


def faults(pool: Pool, jobs: list[str], stages: list[dict[str, Usage]]) -> Iterator[str]:
    def ended() -> float:
        return sum(metric(coordinator.api, "sdmm_jobs_ended_total") for coordinator in pool.coordinators)

    until(lambda: ended() >= len(jobs), "every end is counted")
    logs = [finished_jobs(coordinator.log) for coordinator in pool.coordinators]
    print(f"finished by each coordinator: {[len(log) for log in logs]}")
    if Counter(job for log in logs for job in log) != Counter(set(jobs)) or ended() != len(jobs):
        yield "the jobs were not finished once each"
    if not all(logs):
        yield "one coordinator ran no job"
    for name in ("coordinators", "workers"):
        for resource in ("mebibytes", "descriptors"):
            series = [getattr(stage[name], resource) for stage in stages]
            early, late = statistics.median(series[2:5]), statistics.median(series[-3:])
            if late > GROWTH * early:
                yield f"the {name}' {resource} grew from {early:.0f} to {late:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=100)
    parser.add_argument("--domains", type=int, default=25)
    parser.add_argument("--jobs", type=int, default=10_000)
    parser.add_argument("--cuts", type=int, nargs="*", default=[2], help="K = M = L of each wide job")
    options = parser.parse_args()
    # The kernel merges the allocator's pages into huge ones when it pleases, which looks like a leak.
    os.environ["MIMALLOC_ALLOW_THP"] = "0"
    with ExitStack() as held:
        pool = Pool(held)
        pool.grow(options.workers, options.domains)
        report_idle(pool)
        found = list(faults(pool, *run_jobs(pool, options.jobs))) if options.jobs else []
        for cuts in options.cuts:
            report_wide_job(pool, cuts)
    if found:
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
