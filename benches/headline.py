"""The kernel, a large job and a small one."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import flint
import numpy as np
from harness import Api, throwaway_postgres
from products import PRIME, random
from report import Figures, size
from rig import dgemm, grid, least, peak_memory, pool, residues, share, worker

# It doubles the peak of `dgemm`, so the targets differ.
HAS_AVX512 = "avx512f" in Path("/proc/cpuinfo").read_text()


def kernel() -> None:
    """One worker beside FLINT and OpenBLAS, and two threads beside one."""
    figures = Figures()
    a, b = (flint.nmod_mat(residues(2000, 2000).tolist(), PRIME) for _ in range(2))
    with worker(threads=1) as one, worker(threads=2) as two:
        peer, ours = least(lambda: a * b), share(one, 2000).all_workers
        figures.ratio("FLINT `nmod_mat` over one worker thread, n = 2000", peer, ours, least=5.5)
        peer, alone = dgemm(4096), share(one, 4096)
        figures.ratio(
            "OpenBLAS `dgemm` over one worker thread, n = 4096",
            peer,
            alone.all_workers,
            least=0.9 if HAS_AVX512 else 1.1,
        )
        for name in ["avx512", "avx2"] if HAS_AVX512 else []:
            with worker("--kernel", name) as narrower:
                figures.ratio(f"The same with `--kernel {name}`", peer, share(narrower, 4096).all_workers)
        figures.ratio(
            "One worker thread over two, by the clock", alone.wall, share(two, 4096).wall, least=1.8
        )


def job() -> None:
    """A product of 4096 × 4096 residues on eight workers, from upload to download."""
    n, costs, peaks = 4096, [], []
    for _ in range(3):
        with pool(8) as fresh:
            run = fresh.whole_job(residues(n, n), residues(n, n), modulus=PRIME, t=1, partition=grid(1, 2, 2))
            costs.append(run.cost)
            peaks.append(peak_memory(fresh.coordinator))
    figures, local, matrices = Figures(), dgemm(n), 3 * 4 * n * n
    figures.ratio(
        "Coordinator's CPU over `dgemm`",
        min(cost.coordinator for cost in costs),
        local,
        most=0.35 if HAS_AVX512 else 0.25,
    )
    everyone = min(cost.coordinator + cost.all_workers for cost in costs)
    figures.ratio("All processes' CPU over `dgemm`", everyone, local, most=3.3 if HAS_AVX512 else 2.5)
    measured = f"{size(max(peaks))} / {size(matrices)}"
    figures.add("Coordinator's peak memory over A + B + C", measured, max(peaks) / matrices, most=3.1)


def small() -> None:
    """Jobs of 16 × 16 integers on Postgres."""
    a, b = random.integers(-99, 100, (2, 16, 16))
    request = {"a": a.tolist(), "b": b.tolist(), "t": 1, "s": 1}

    def client(url: str, jobs: int) -> None:
        api = Api(url)
        for _ in range(jobs):
            np.testing.assert_array_equal(api.product(api.submit(**request)), a @ b)

    figures = Figures()
    with throwaway_postgres() as url, pool(0, "--database-url", url, "--local-workers", "4") as service:
        address, own = service.coordinator.url, time.process_time()
        with service.metered() as cost:
            client(address, 200)
        waited = cost.wall - (time.process_time() - own)
        figures.add(
            "Milliseconds from submission to result", "200 jobs in turn", 1000 * waited / 200, most=25
        )
        with service.metered() as cost, ThreadPoolExecutor(8) as clients:
            list(clients.map(client, [address] * 8, [100] * 8))
        each = 1000 * cost.coordinator / 800
        figures.add("Milliseconds of CPU a job, workers included", "800 jobs, 8 at a time", each, most=6)
