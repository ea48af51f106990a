"""The planner's choice beside every other partition, and the constants of its estimate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from math import ceil, prod
from statistics import mean, median
from typing import Any

import numpy as np
from report import Figures, Table, number
from rig import Pool, Run, grid, pool, residues

Triple = tuple[int, int, int]

SHAPES: list[Triple] = [
    *((n, n, n) for n in (16, 256, 1024, 2048)),
    *((64, 65536, 64), (512, 16384, 512), (2048, 64, 2048), (16384, 256, 256), (4096, 4096, 1)),
]
# For each T and S, the sizes of the pools.
POOLS = {(1, 0): [4, 8, 16, 24], (2, 1): [12, 20]}
LARGEST_POOL = 24
# The choice and this many of the fastest partitions run again: for about this long, within these counts.
FINALISTS, SECONDS, RUNS = 3, 0.5, (3, 25)


@dataclass
class Trial:
    """One partition for one shape."""

    shape: Triple
    plan: dict[str, Any]
    runs: list[Run] = field(default_factory=list)

    def repeat(self, multiply: Callable[..., Run]) -> None:
        self.runs.append(multiply(**{name: self.plan[name] for name in ("partition", "t", "s")}))

    def first_time(self) -> float:
        return self.runs[0].cost.on_a_pool

    def later_time(self) -> float:
        return median(run.cost.on_a_pool for run in self.runs[1:])


def planner() -> None:
    """The time of the planner's partition over the least of all that the pool can serve."""
    columns = [f"T = {t}, S = {s}, {domains} domains" for (t, s), pools in POOLS.items() for domains in pools]
    table, everything, ratios = Table("Shape", *columns), [], []
    # A plan for a given number of workers is for the planner's nominal core, which has AVX2.
    with pool(LARGEST_POOL, kernel="avx2") as many:
        plans = {(t, s): all_plans(many, t, s, max(pools)) for (t, s), pools in POOLS.items()}
        for shape in SHAPES:
            cells = []
            with many.holding(residues(*shape[:2]), residues(*shape[1:])) as multiply:
                for (t, s), pools in POOLS.items():
                    trials = [Trial(shape, plan) for plan in plans[t, s]]
                    for trial in trials:
                        trial.repeat(multiply)
                    for domains in pools:
                        sizes = dict(zip(("rows", "inner", "cols"), shape, strict=True))
                        choice = plan_for(many, t=t, s=s, workers=domains, **sizes)["partition"]
                        served = [trial for trial in trials if trial.plan["workers"] <= domains]
                        chosen = next(trial for trial in served if trial.plan["partition"] == choice)
                        ratios.append(excess(chosen, served, multiply))
                        cells.append(f"{number(ratios[-1])} ({chosen.runs[0].partition})")
                    everything += trials
            table.row(" × ".join(map(str, shape)), *cells)
    figures = Figures()
    figures.add("The planner's mean", f"{len(everything)} trials", mean(ratios))
    figures.add("The planner's worst", f"{len(ratios)} choices", max(ratios), most=1.15)
    fit(everything)


def plan_for(many: Pool, **request: object) -> dict[str, Any]:
    plan: dict[str, Any] = many.api.call("POST", "/v1/plans", json=request).json()
    return plan


def all_plans(many: Pool, t: int, s: int, domains: int) -> list[dict[str, Any]]:
    partitions = [cut for cut in product(range(1, domains), repeat=3) if prod(cut) < domains]
    plans = [plan_for(many, t=t, s=s, partition=grid(*cut)) for cut in partitions]
    return [plan for plan in plans if plan["workers"] <= domains]


def excess(chosen: Trial, served: list[Trial], multiply: Callable[..., Run]) -> float:
    """The least of many single runs is partly luck, so the front runners are judged on new ones."""
    finalists = [chosen, *sorted(served, key=Trial.first_time)[:FINALISTS]]
    runs = np.clip(round(SECONDS / chosen.first_time()), *RUNS)
    for trial in finalists * runs:
        if len(trial.runs) <= runs:
            trial.repeat(multiply)
    return chosen.later_time() / min(map(Trial.later_time, finalists))


def counts(trial: Trial) -> tuple[dict[str, float], dict[str, float]]:
    """What src/math/code/plan/time.rs counts, for the coordinator and for one worker."""
    (k, m, across), t, workers = trial.plan["partition"].values(), trial.plan["t"], trial.plan["workers"]
    rows, inner, cols = (ceil(side / parts) for side, parts in zip(trial.shape, (k, m, across), strict=True))
    left, right, answer = rows * inner, inner * cols, rows * cols
    coordinator = {
        "job": 1,
        "request": workers,
        "entry": sum(prod(trial.shape) / side for side in trial.shape),
        "word moved": workers * (left + right + answer),
        "term": workers * ((k * m + t) * left + (m * across + t) * right + k * across * answer),
        "mask word": t * (left + right),
    }
    return coordinator, {
        "share": 1,
        "word of a share": left + right + answer,
        "multiply-add": rows * inner * cols,
    }


def fit(trials: list[Trial]) -> None:
    """Least squares on the relative error."""
    table = Table("Seconds for each", "Fitted", "Typical error")
    coordinator = [median(run.cost.coordinator for run in trial.runs) for trial in trials]
    worker = [median(run.cost.slowest_worker for run in trial.runs) for trial in trials]
    for rows, times in zip(zip(*map(counts, trials), strict=True), (coordinator, worker), strict=True):
        system = np.array([list(row.values()) for row in rows]) / np.array(times)[:, None]
        scale = system.max(axis=0)
        constants = np.linalg.lstsq(system / scale, np.ones(len(times)))[0] / scale
        error = np.median(np.abs(system @ constants - 1))
        for name, constant in zip(rows[0], constants, strict=True):
            table.row(name, f"{constant:.2e}", f"{error:.0%}")
