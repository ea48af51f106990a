"""Workers that dial out, beside inbound ones. Both kinds use TLS, and are measured in turn."""

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import BINARY, Api, Coordinator, OutboundWorker, Sdmm, connected, until
from hosted import SEARCH, embeddings, find
from network import Link, Network
from products import PRIME, random
from report import Figures, number, seconds
from rig import MEMORY, Cost, Pool, cpu, grid, residues

DELAY = 0.02
WORKER_FLAGS = ("--threads", "1", "--memory", "2GiB")


@contextmanager
def pool_of(domains: int, dials_out: bool, network: Network | None = None) -> Iterator[Pool]:
    """One worker for each domain, behind the network's link if there is one."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        subprocess.run([BINARY, "certificate", "127.0.0.1"], cwd=folder, check=True, capture_output=True)
        certificate = folder / "sdmm.crt"
        tls = (f"--tls-cert={certificate}", f"--tls-key={folder / 'sdmm.key'}")
        coordinator = stack.enter_context(Coordinator("--memory", MEMORY, *tls))
        api = coordinator.api = Api(f"https://127.0.0.1:{coordinator.port}")
        api.session.verify = str(certificate)

        def url_of(server: Sdmm) -> str:
            return f"https://127.0.0.1:{network.relay(server.port) if network else server.port}"

        def join(domain: str) -> Sdmm:
            if dials_out:
                flags = (url_of(coordinator), f"--ca-cert={certificate}", *WORKER_FLAGS)
                return stack.enter_context(OutboundWorker(api.worker_key(domain), *flags))
            worker = stack.enter_context(Sdmm("worker", *tls, *WORKER_FLAGS))
            request = {"url": url_of(worker), "domain": domain, "certificate": certificate.read_text()}
            api.call("POST", "/v1/workers", json=request)
            return worker

        workers = [join(f"domain-{domain}") for domain in range(domains)]
        until(lambda: connected(api) == domains, "all are up")
        yield Pool(coordinator, workers)


@contextmanager
def both_kinds(domains: int, link: Link | None = None) -> Iterator[list[Pool]]:
    """The outbound pool, then the inbound one. Each has a link of its own."""
    with ExitStack() as stack:
        pools = []
        for dials_out in (True, False):
            network = stack.enter_context(Network()) if link else None
            if network and link:
                network.link = link
            pools.append(stack.enter_context(pool_of(domains, dials_out, network)))
        yield pools


def compare(figures: Figures, name: str, works: list[Callable[[], Cost]], runs: int) -> None:
    """The least of each cost over the runs, which take turns."""
    outbound, inbound = zip(*([work() for work in works] for _ in range(runs)), strict=True)
    for part, title in [
        ("wall", "time"),
        ("coordinator", "coordinator's CPU"),
        ("all_workers", "workers' CPU"),
    ]:
        least = [min(getattr(cost, part) for cost in costs) for costs in (outbound, inbound)]
        figures.ratio(f"{name}: {title}", *least, **({} if part == "all_workers" else {"most": 1.25}))


def outbound() -> None:
    """A hosted search and a 4096 job on outbound workers, over the same on inbound ones."""
    figures, a = Figures(), embeddings()

    def search(service: Pool, matrix: str, queries: int = 10) -> Cost:
        with service.metered() as cost:
            for row in range(queries):
                find(service.api, matrix, a[row], row)
        return Cost(*(total / queries for total in vars(cost).values()))

    with both_kinds(5) as pools:
        searches = [partial(search, service, service.api.host(a, **SEARCH)) for service in pools]
        compare(figures, "A search", [*searches], runs=9)
    operands = residues(4096, 4096), residues(4096, 4096)
    with both_kinds(5) as pools, ExitStack() as stack:
        jobs = [stack.enter_context(service.holding(*operands)) for service in pools]
        costs = [partial(lambda job: job(partition=grid(2, 1, 1)).cost, job) for job in jobs]
        compare(figures, "A 4096 job", [*costs], runs=3)


def tunnels() -> None:
    """Outbound workers behind slow links, and 500 of them after their coordinator restarts."""
    figures = Figures()
    one_share(figures)
    queries_while_placing(figures)
    restart(figures)


def one_share(figures: Figures) -> None:
    link, a, b = Link(1000, DELAY), residues(15_000, 4096), residues(4096, 1)

    def part_of_link(job: dict[str, list[dict[str, float]]]) -> float:
        (share,) = job["shares"]
        return 8 * a.nbytes / ((share["ended_ms"] - share["sent_ms"]) / 1000) / (1e6 * link.megabits)

    with both_kinds(1, link) as pools, ExitStack() as stack:
        jobs = [stack.enter_context(service.holding(a, b)) for service in pools]
        runs = [[part_of_link(job(t=0, partition=grid(1, 1, 1)).job) for job in jobs] for _ in range(4)]
    outbound, inbound = np.max(runs, axis=0)
    name = "One share's part of 1 Gbit/s, with round trips of 40 ms"
    figures.add(name, f"inbound: {number(inbound)}", outbound, least=0.85)


def queries_while_placing(figures: Figures) -> None:
    """Three domains share the link, and get 1 GiB between them."""
    small, large = random.standard_normal((256, 64), np.float32), residues(2**30 // 3 // 4096, 1024)
    times: list[list[float]] = [[], []]
    with both_kinds(3, Link(100, DELAY)) as pools:
        apis = [service.api for service in pools]
        queried = [api.host(small, precision="half", partition=grid(1, 1, 1)) for api in apis]
        requests = [{"a_id": api.upload(large), "modulus": PRIME, "partition": grid(1, 1, 1)} for api in apis]
        placed = [
            api.call("POST", "/v1/hosted", json=body).json()["id"]
            for api, body in zip(apis, requests, strict=True)
        ]
        paths = [(api, f"/v1/hosted/{matrix}") for api, matrix in zip(apis, placed, strict=True)]
        while all(api.call("GET", path).json()["status"] == "placing" for api, path in paths):
            for api, matrix, own in zip(apis, queried, times, strict=True):
                began = time.perf_counter()
                find(api, matrix, small[0], 0)
                own.append(time.perf_counter() - began)
    name = f"A small query's p99 while 1 GiB is placed at 100 Mbit/s, of {len(times[0])}"
    figures.ratio(name, *np.percentile(times, 99, axis=1), most=2)


def restart(figures: Figures, count: int = 500) -> None:
    """From the coordinator's start until every worker has answered it, and has both its tunnels."""

    def is_whole(api: Api) -> bool:
        time.sleep(0.25)
        domains = api.call("GET", "/v1/domains").json()["domains"]
        return all("round_trip_ms" in domain["speed"] for domain in domains) and connected(api) == count

    def measure(dials_out: bool) -> Cost:
        with pool_of(count, dials_out) as service:
            service.coordinator.kill()
            # Long enough for the workers' pauses to have grown to their longest.
            time.sleep(10)
            began = time.perf_counter()
            service.coordinator.start()
            until(lambda: is_whole(service.api), "all are up again")
            return Cost(wall=time.perf_counter() - began, coordinator=cpu(service.coordinator))

    outbound, inbound = measure(True), measure(False)
    name = f"Seconds until {count} workers are up after a restart"
    figures.add(name, f"inbound: {seconds(inbound.wall)}", outbound.wall, most=15)
    figures.ratio("The coordinator's CPU meanwhile", outbound.coordinator, inbound.coordinator)
