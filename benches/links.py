"""Jobs and hosted queries over TLS and slow links: what they take, and what the planner makes of them."""

import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from statistics import median

import numpy as np
from harness import BINARY, Array
from hosted import COLS, ROWS, embeddings, find
from network import Link, Network
from planner import all_plans, plan_for
from products import random
from report import Figures, Table, number, seconds
from rig import Pool, Run, least, name_of, pool, residues, share, worker

DOMAINS, DELAY = 16, 0.02
LINKS = [Link(megabits, DELAY, is_shared) for is_shared in (True, False) for megabits in (100, 1000)]
# The planner has this many jobs to learn a link from, before its choice is judged.
LEARNING_JOBS = 4
# Of the partitions tried once, this many of the fastest run again.
FINALISTS = 3


@contextmanager
def remote_pool() -> Iterator[tuple[Pool, Network]]:
    """Each worker is reached over TLS, through the network's link."""
    with pool(0) as service, Network() as network, ExitStack() as stack:
        home = service.coordinator.home
        subprocess.run([BINARY, "certificate", "127.0.0.1"], cwd=home, check=True, capture_output=True)
        certificate, key = home / "sdmm.crt", home / "sdmm.key"
        for domain in range(DOMAINS):
            server = stack.enter_context(worker("--tls-cert", str(certificate), "--tls-key", str(key)))
            url = f"https://127.0.0.1:{network.relay(server.port)}"
            request = {"url": url, "domain": f"domain-{domain}", "certificate": certificate.read_text()}
            service.api.call("POST", "/v1/workers", json=request)
            service.workers.append(server)
        yield service, network


def move_to(link: Link, service: Pool, network: Network) -> None:
    """A coordinator that starts again knows nothing of the pool's speeds."""
    service.coordinator.kill()
    network.link = link
    service.coordinator.start()
    time.sleep(1.5)


def estimate_over_time(run: Run) -> float:
    return float(run.job["plan"]["estimated_seconds"]) / run.cost.wall


def off_by(ratios: list[float]) -> float:
    return max(max(ratio, 1 / ratio) for ratio in ratios)


def links() -> None:
    """Jobs through links of 100 Mbit/s and 1 Gbit/s, beside every partition and a local product."""
    titles = ["Planner's partitions", "Its last", "The best", "Ratio", "Estimate / time", "Local kernel"]
    table, excesses, estimates, others = Table("Link", "n", *titles), [], [], []
    with remote_pool() as (service, network), worker() as local:
        plans = all_plans(service, t=1, s=0, domains=DOMAINS)
        for link in LINKS:
            move_to(link, service, network)
            n = 1024 if link.megabits < 1000 else 2048
            with service.holding(residues(n, n), residues(n, n)) as multiply:
                chosen = [multiply() for _ in range(LEARNING_JOBS + 1)]
                others.append(other_jobs(service))
                tried = sorted((multiply(partition=plan["partition"]) for plan in plans), key=wall)
                finalists = [chosen[-1], *tried[:FINALISTS]]
                again = [
                    [multiply(partition=run.job["plan"]["partition"]) for _ in range(3)] for run in finalists
                ]
            own, *_ = times = [median(map(wall, runs)) for runs in again]
            best = finalists[int(np.argmin(times))]
            ratios = [estimate_over_time(run) for run in chosen[1:]]
            excesses.append(own / min(times))
            estimates += ratios
            table.row(
                *(link, n, " → ".join(run.partition for run in chosen), seconds(own)),
                *(f"{seconds(min(times))} ({best.partition})", number(excesses[-1])),
                *(f"{number(min(ratios))} to {number(max(ratios))}", seconds(share(local, n).all_workers)),
            )
    table = Table("Estimate / time", *others[0])
    for link, ratios_by_job in zip(LINKS, others, strict=True):
        table.row(link, *map(number, ratios_by_job.values()))
        estimates += ratios_by_job.values()
    figures = Figures()
    figures.add("The planner's choice over the best", f"worst of {len(LINKS)}", max(excesses), most=1.25)
    figures.add(
        "The factor that an estimate is off by", f"worst of {len(estimates)}", off_by(estimates), most=2
    )


def wall(run: Run) -> float:
    return run.cost.wall


def other_jobs(service: Pool) -> dict[str, float]:
    """Estimate over time, for shapes and types that the coordinator has not met."""
    jobs: dict[str, Iterable[Array]] = {
        "`int64` 512³": random.integers(-99, 99, (2, 512, 512)),
        "`float32` 768³": random.standard_normal((2, 768, 768), np.float32),
        "`int8` 8192 × 512 × 16": [
            random.integers(-99, 99, shape, np.int8) for shape in [(8192, 512), (512, 16)]
        ],
        "`int8` 16³": random.integers(-99, 99, (2, 16, 16), np.int8),
    }
    ratios = {}
    for name, operands in jobs.items():
        a_id, b_id = map(service.api.upload, operands)
        with service.metered() as cost:
            job = service.finish(a_id=a_id, b_id=b_id)
        ratios[name] = estimate_over_time(Run(cost, job))
    return ratios


def searches() -> None:
    """Queries of 262,144 hosted embeddings through those links, for each partition with M up to 2."""
    a, times, estimates, choices = embeddings(), {}, {}, {}
    with remote_pool() as (service, network):
        upload = service.api.upload(a)
        plans = all_plans(service, t=1, s=0, domains=DOMAINS)
        partitions = [cut for plan in plans if (cut := plan["partition"])["l"] == 1 and cut["m"] <= 2]
        for link in LINKS:
            move_to(link, service, network)
            with service.holding(residues(1024, 1024), residues(1024, 1024)) as multiply:
                multiply()
            choices[link] = name_of(
                plan_for(service, hosted=True, rows=ROWS, inner=COLS, cols=1)["partition"]
            )
        for partition in partitions:
            network.link = Link()
            request = {"a_id": upload, "precision": "half", "partition": partition}
            matrix = service.api.call("POST", "/v1/hosted", json=request).json()["id"]
            service.api.wait_until_ready(matrix)
            for link in LINKS:
                move_to(link, service, network)
                times[link, name_of(partition)] = query_time(service, matrix, a)
                plan = service.api.call("GET", f"/v1/hosted/{matrix}").json()["plan"]
                estimates[link, name_of(partition)] = (
                    plan["estimated_seconds"] / times[link, name_of(partition)]
                )
            service.erase(f"hosted/{matrix}")
    local, excesses = least(lambda: a @ a[0], runs=5), []
    table = Table("Link", "The planner's", "2,1,1", "The best", "Ratio", "Estimate / time", "Local `sgemv`")
    for link, choice in choices.items():
        fastest, best = min((time, name) for (other, name), time in times.items() if other == link)
        ratios = [ratio for (other, _), ratio in estimates.items() if other == link]
        excesses.append(times[link, choice] / fastest)
        table.row(
            *(link, f"{seconds(times[link, choice])} ({choice})", seconds(times[link, "2,1,1"])),
            *(f"{seconds(fastest)} ({best})", number(excesses[-1])),
            *(f"{number(min(ratios))} to {number(max(ratios))}", seconds(local)),
        )
    figures = Figures()
    figures.add("The planner's choice over the best", f"worst of {len(LINKS)}", max(excesses), most=1.25)
    worst = off_by(list(estimates.values()))
    figures.add("The factor that an estimate is off by", f"worst of {len(estimates)}", worst, most=2)


def query_time(service: Pool, matrix: str, a: Array) -> float:
    """The median by the clock, once the connections are open."""

    def once(row: int) -> float:
        began = time.perf_counter()
        find(service.api, matrix, a[row], row)
        return time.perf_counter() - began

    return median([once(row) for row in range(7)][2:])
