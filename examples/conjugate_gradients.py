"""Solves a dense system with SciPy's `cg`, while its matrix stays on workers that cannot read it.

The system is that of a Gaussian process through 300 noisy readings, whose places are secret. Each
iteration sends the workers one freshly masked vector.
"""

import numpy as np
from scipy.sparse.linalg import cg
from scipy.spatial.distance import cdist

import sdmm

random = np.random.default_rng(1)
places = random.uniform(-3, 3, (300, 2))
readings = np.sin(places[:, 0]) * np.cos(places[:, 1]) + random.normal(0, 0.3, len(places))
covariance = np.exp(-cdist(places, places, "sqeuclidean") / 2) + 0.3**2 * np.eye(len(places))

if __name__ == "__main__":
    with sdmm.connect() as pool:
        # No single domain learns anything, and any one may fail or lie. That takes four.
        system = pool.host(covariance, t=1, s=1)
        try:
            weights, unfinished = cg(system, readings, rtol=1e-10)
            queries = system.describe()["queries"]
        finally:
            system.delete()

    if unfinished:
        raise SystemExit(f"cg did not converge in {unfinished} iterations")
    difference = np.abs(weights - np.linalg.solve(covariance, readings)).max()
    print(f"solved in {queries} queries")
    print(f"largest difference from a direct solution: {difference:.1e}")
