"""What a transpose, a metric and a filter add to a query, and a whole least-squares solve."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from harness import ADMIN_KEY, Array
from hosted import COLS, ROWS, SEARCH
from links import move_to
from network import Link, Network
from products import random
from report import Figures, Table, seconds, size
from rig import Pool, peak_memory, pool, worker
from scipy.sparse.linalg import LinearOperator, lsqr

import sdmm

# Every matrix has this many times fewer rows than its section says.
SHRINK = int(os.environ.get("BENCH_SHRINK", "1"))
SIDE = 16_384
SOLVER_MEMORY = (256 << 20) // SHRINK
# Less than this would not hold the coordinator's buffers.
LEAST_MEMORY = 64 << 20
LINKS = [Link(megabits, delay=0.02) for megabits in (100, 1000)]


def coordinator_cpu(service: Pool, *queries: Callable[[], object]) -> list[float]:
    """The least for each query, over batches that take turns, so that all meet the same load."""

    def batch(query: Callable[[], object], count: int = 10) -> float:
        with service.metered() as cost:
            for _ in range(count):
                query()
        return cost.coordinator / count

    return list(np.min([list(map(batch, queries)) for _ in range(4)], axis=0))


def transpose() -> None:
    """A product with the transpose of a hosted 16384 × 16384 matrix, beside the plain one."""
    a = random.standard_normal((SIDE // SHRINK, SIDE), dtype=np.float32)
    x, y = (random.standard_normal(length, dtype=np.float32) for length in reversed(a.shape))
    with pool(0) as service, ExitStack() as stack:
        for number in range(5):
            server = stack.enter_context(worker("--data-dir", "shares"))
            service.api.register(server.url, f"domain-{number}")
        client = stack.enter_context(sdmm.connect(service.coordinator.url, ADMIN_KEY))
        hosted = client.host(a, partition=(2, 1, 1), transposable=True)
        np.testing.assert_allclose(hosted @ x, a @ x, atol=0.05)
        np.testing.assert_allclose(y @ hosted, y @ a, atol=0.05)
        plain, transposed = coordinator_cpu(service, lambda: hosted @ x, lambda: y @ hosted)
        primes = hosted.describe()["primes"]
    name = "Coordinator's CPU for each prime, Aᵀ·y over A·x"
    Figures().ratio(name, transposed / primes, plain / primes, most=1.5)


def metrics() -> None:
    """Searches of 262,144 embeddings by cosine, by distance and among half the rows, beside a plain one."""
    a = random.standard_normal((ROWS // SHRINK, COLS), dtype=np.float32)
    figures = Figures()
    with pool(5) as service:

        def search(matrix: str, **fields: Any) -> None:
            reply = service.api.call("POST", f"/v1/hosted/{matrix}/search", json={"queries": query} | fields)
            if reply.json()["indices"][0][0] != 0:
                raise RuntimeError("row 0 was not found")

        query, dot = a[:1].tolist(), service.api.host(a, **SEARCH)
        for metric in "cosine", "l2":
            other = service.api.host(a, metric=metric, **SEARCH)
            own, plain = coordinator_cpu(service, partial(search, other), partial(search, dot))
            figures.ratio(f"Coordinator's CPU for `{metric}` over `dot`", own, plain, most=1.3)
            service.erase(f"hosted/{other}")
        filtered = partial(search, dot, among=list(range(0, len(a), 2)))
        own, plain = coordinator_cpu(service, filtered, partial(search, dot))
        figures.ratio("Coordinator's CPU with a filter of half the rows over none", own, plain, most=1.3)


def solve(a: LinearOperator, y: Array) -> tuple[Array, int, float, float]:
    """The solution, its iterations, and this thread's seconds by the clock and of CPU."""
    began, cpu_before = time.perf_counter(), time.thread_time()
    solution, _, iterations, *_ = lsqr(a, y, atol=1e-5, btol=1e-5)
    return solution, iterations, time.perf_counter() - began, time.thread_time() - cpu_before


def solver() -> None:
    """SciPy's lsqr on a 2 GiB matrix, hosted by a coordinator with 256 MiB, beside the same on one core."""
    cols, memory = SIDE // 2, max(SOLVER_MEMORY, LEAST_MEMORY)
    a = random.standard_normal((8 * SOLVER_MEMORY // (4 * cols), cols), dtype=np.float32)
    y = random.standard_normal(len(a), dtype=np.float32)
    # A float64 vector, which lsqr may pass, would have NumPy convert the whole matrix for each product.
    local = LinearOperator(a.shape, lambda v: a @ v.astype("f4"), lambda u: u.astype("f4") @ a, dtype="f4")
    expected, iterations, wall, cpu = solve(local, y)
    table = Table(f"A of {size(a.nbytes)}", "Iterations", "Time", "Trusted CPU", "Trusted memory")
    table.row("SciPy on one core", iterations, seconds(wall), seconds(cpu), f"{size(a.nbytes)}, for A")
    with pool(0, memory=f"{memory >> 20}MiB") as service, Network() as network, ExitStack() as stack:
        for number in range(3):
            server = stack.enter_context(worker("--data-dir", "shares"))
            service.api.register(f"http://127.0.0.1:{network.relay(server.port)}", f"domain-{number}")
        client = stack.enter_context(
            sdmm.connect(service.coordinator.url, ADMIN_KEY, piece_bytes=memory // 16)
        )
        hosted = client.host(a, transposable=True)
        for link in LINKS:
            move_to(link, service, network)
            with service.metered() as cost:
                solution, iterations, wall, cpu = solve(hosted, y)
            if np.linalg.norm(solution - expected) > 1e-2 * np.linalg.norm(expected):
                raise RuntimeError("the two solutions differ")
            peak = f"{size(peak_memory(service.coordinator))}, the coordinator's peak"
            table.row(link, iterations, seconds(wall), seconds(cost.coordinator + cpu), peak)
