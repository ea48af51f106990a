"""Cost against n, and where outsourcing begins to pay."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import plot
from harness import Array
from planner import plan_for
from products import PRIME, check, random
from report import Table, number, seconds, size
from rig import Pool, Run, dgemm, least, pool, residues, runs_for, share, worker

DOMAINS = 16
SIZES = [64, 128, 256, 512, 1024, 2048, 4096, 8192]
MERSENNE = 2**61 - 1


@dataclass
class Kind:
    """A type of number, and the fastest way that we know to multiply it on one core."""

    name: str
    matrix: Callable[[int], Array]
    rival: str
    local: Callable[[int, int], float]  # Of n and the job's primes.
    modulus: int | None = None


@cache
def kernel(n: int) -> float:
    with worker() as one:
        # A first run pays for new memory, which would flatter the pool.
        return share(one, n, max(2, runs_for(n))).all_workers


@cache
def doubles(n: int) -> float:
    return dgemm(n, runs_for(n))


def kernels(n: int, primes: int) -> float:
    """A local exact product is charged nothing for its residues or their recombination."""
    return primes * kernel(n)


def sgemm(n: int, _: int) -> float:
    a, b = random.random((2, n, n), np.float32)
    return least(lambda: a @ b, runs_for(n))


def sgemm_of_bytes(n: int, _: int) -> float:
    """A float32 holds any sum of 1024 products of signed bytes."""
    a, b = random.integers(-128, 128, (2, n, n), np.int8)
    product = np.zeros((n, n), np.int32)

    def multiply() -> None:
        product.fill(0)
        for at in range(0, n, 1024):
            part = a[:, at : at + 1024].astype(np.float32) @ b[at : at + 1024].astype(np.float32)
            np.add(product, part.astype(np.int32), out=product)

    time = least(multiply, runs_for(n))
    check(a, b, product)
    return time


def integers(dtype: Any, bits: int) -> Callable[[int], Array]:
    return lambda n: random.integers(-(2**bits), 2**bits, (n, n), dtype)


# The primes follow the type and not the entries, which are kept small enough for a product in .npy.
RESIDUES = Kind("Modulo a 30-bit prime", lambda n: residues(n, n), "sdmm's kernel", kernels, PRIME)
KINDS = [
    RESIDUES,
    Kind("Modulo 2⁶¹ − 1", integers(np.int64, 60), "the kernel, for each prime", kernels, MERSENNE),
    Kind("`int8`", integers(np.int8, 7), "`sgemm`, in exact runs", sgemm_of_bytes),
    Kind("`int32`", integers(np.int32, 24), "the kernel, for each prime", kernels),
    Kind("`int64`", integers(np.int64, 24), "the kernel, for each prime", kernels),
    Kind("`float32`", lambda n: random.standard_normal((n, n), np.float32), "`sgemm`", sgemm),
    Kind("`float64`", lambda n: random.standard_normal((n, n)), "`dgemm`", lambda n, _: doubles(n)),
]


def outsource(domains: Pool, kind: Kind, n: int) -> Run:
    a, b = kind.matrix(n), kind.matrix(n)
    # Left to itself, the coordinator would plan for workers that share this machine's cores.
    partition = plan_for(domains, workers=DOMAINS, rows=n, inner=n, cols=n)["partition"]
    request = {"t": 1, "partition": partition} | ({"modulus": kind.modulus} if kind.modulus else {})
    return min(
        (domains.whole_job(a, b, **request) for _ in range(runs_for(n))), key=lambda run: run.cost.on_a_pool
    )


def cost() -> None:
    """CPU against n for residues on 16 domains. Draws docs/img/cost.svg."""
    names = ["Coordinator", "Slowest worker", "All workers", "Local dgemm"]
    table, rows = Table("n", "Partition", *names), []
    with pool(DOMAINS) as domains:
        for n in SIZES:
            run = outsource(domains, RESIDUES, n)
            rows.append([run.cost.coordinator, run.cost.slowest_worker, run.cost.all_workers, doubles(n)])
            table.row(n, run.partition, *map(seconds, rows[-1]))
    title = f"CPU for one n × n product modulo a 30-bit prime, T = 1, {DOMAINS} domains"
    plot.draw("cost.svg", title, SIZES, dict(zip(names, zip(*rows, strict=True), strict=True)))


def types() -> None:
    """For each type of number, the size and the bandwidth from which 16 domains beat one local core."""
    titles = ["Coordinator / local", "Time on a pool / local", "Traffic", "Gbit/s to break even"]
    table = Table("Type", "n", "Primes", "Local", "Its time", *titles)
    with pool(DOMAINS) as domains:
        for kind in KINDS:
            for n in SIZES[SIZES.index(512) :]:
                run = outsource(domains, kind, n)
                local = kind.local(n, run.job["primes"])
                saved = local - run.cost.on_a_pool
                ratios = number(run.cost.coordinator / local), number(run.cost.on_a_pool / local)
                link = number(8 * run.traffic / saved / 1e9) if saved > 0 else "never"
                facts = kind.name, n, run.job["primes"], kind.rival, seconds(local)
                table.row(*facts, *ratios, size(run.traffic), link)
                if n >= 4096 and saved > 0:
                    break
