"""Fits blood pressure to patients' records, which no worker may see. The records are made up here.

The coefficients solve (XᵀX)β = Xᵀy. The two products are the only work that grows with the number of
patients, so the pool does them, and the small system is solved here. The coordinator sees the records:
it must be yours. Forming XᵀX squares X's condition number, so this suits well-conditioned data.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import sdmm

TRUTH = {"baseline": 90.0, "age": 0.45, "body mass index": 0.8, "hours of exercise": -1.2}


def records(patients: int = 20_000) -> tuple[NDArray[Any], NDArray[Any]]:
    """X, with a column for each name in TRUTH, and y."""
    random = np.random.default_rng(1)
    age, mass = random.uniform(20, 80, patients), random.normal(26, 4, patients)
    x = np.column_stack([np.ones(patients), age, mass, random.exponential(3, patients)])
    return x, x @ list(TRUTH.values()) + random.normal(0, 8, patients)


def fit(x: NDArray[Any], y: NDArray[Any]) -> NDArray[Any]:
    with sdmm.connect() as pool:
        # Any two domains together learn nothing, and any one may fail or lie. That takes six.
        xtx = pool.multiply(x.T, x, t=2, s=1)
        xty = pool.multiply(x.T, y, t=2, s=1)
    return np.linalg.solve(xtx, xty)


if __name__ == "__main__":
    for (name, truth), fitted in zip(TRUTH.items(), fit(*records()), strict=True):
        print(f"{name:18} fitted {fitted:13.9f}   true {truth:5}")
