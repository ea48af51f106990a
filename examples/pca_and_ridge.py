"""Finds principal components and fits a ridge regression, while the data stay on workers that cannot read it.

The data are the diabetes study that comes with scikit-learn. SciPy's `svds` and `lsqr` need only X·v and
Xᵀ·u, and the same shares give both. Each product sends the workers one freshly masked vector.
"""

import numpy as np
from scipy.sparse.linalg import lsqr, svds
from sklearn.datasets import load_diabetes
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

import sdmm

COMPONENTS = 3
PENALTY = 0.5

x, y = load_diabetes(return_X_y=True)

if __name__ == "__main__":
    with sdmm.connect() as pool:
        # Both methods take columns whose mean is zero.
        centred = pool.host(x - x.mean(axis=0), t=1, transposable=True)
        try:
            _, singular_values, axes = svds(centred, COMPONENTS, v0=np.ones(x.shape[1]))
            coefficients = lsqr(centred, y - y.mean(), damp=np.sqrt(PENALTY), atol=1e-12, btol=1e-12)[0]
            queries = centred.describe()["queries"]
        finally:
            centred.delete()

    largest_first = np.argsort(-singular_values)
    variances, axes = singular_values[largest_first] ** 2 / (len(x) - 1), axes[largest_first]
    pca, ridge = PCA(COMPONENTS).fit(x), Ridge(PENALTY).fit(x, y)
    axes *= np.sign(np.sum(axes * pca.components_, axis=1, keepdims=True))  # An axis has no direction.

    print(f"{queries} queries of a {x.shape[0]} x {x.shape[1]} matrix")
    for name, ours, theirs in [
        ("principal axes", axes, pca.components_),
        ("their variances", variances, pca.explained_variance_),
        ("ridge coefficients", coefficients, ridge.coef_),
    ]:
        difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
        print(f"{name:18} relative difference from scikit-learn: {difference:.1e}")
