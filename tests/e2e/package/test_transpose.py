"""Products with the transpose, against NumPy and Python's integers, and SciPy's use of them."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from harness import ROOT
from scipy.sparse.linalg import aslinearoperator, lsqr, svds

RANDOM = np.random.default_rng(6)
A = RANDOM.integers(-100, 100, (40, 8), "i2")
Y = RANDOM.integers(-100, 100, (40, 3), "i2")
PRODUCT = A.T.astype(int) @ Y


def test_every_spelling_gives_the_product(pool):
    w = pool.hosted(pool.host(A, transposable=True).id)
    assert w.transposable and w.T.shape == (8, 40) and w.T.T is w
    for product in w.T @ Y, (Y.T @ w).T, w.rmatmat(Y), w.T.matmat(Y), pickle.loads(pickle.dumps(w.T)) @ Y:
        assert np.array_equal(product, PRODUCT)
    for product in w.T @ Y[:, 0], Y[:, 0].tolist() @ w, w.rmatvec(Y[:, 0]):
        assert np.array_equal(product, PRODUCT[:, 0])
    assert np.array_equal(A @ w.T, A.astype(int) @ A.T)


def test_a_transposed_product_may_pass_64_bits(pool):
    a = np.full((9, 2), 2**31 - 1, "i4")
    assert (a[:, 0] @ pool.host(a, transposable=True)).tolist() == [9 * (2**31 - 1) ** 2] * 2


def test_the_transpose_follows_another_writers_rows(pool):
    w = pool.host(A[:30], transposable=True)
    pool.hosted(w.id).append(A[30:])
    assert np.array_equal(w.T @ Y, PRODUCT)
    with pytest.raises(ValueError, match=r"\(8, 40\) and \(30, 3\)"):
        w.T @ Y[:30]


def test_only_a_transposable_matrix_has_a_transpose(pool, relay):
    with pytest.raises(TypeError, match="transposable=True"):
        lsqr(pool.host(A / 2, transposable=False), Y[:, 0])
    assert b"transposable" not in relay.seen("POST /v1/hosted")[0].body


def test_scipy_asks_once_for_many_columns(pool, relay):
    w = aslinearoperator(pool.host(A, precision="double", transposable=True))
    np.testing.assert_allclose(w @ A.T, A.astype(int) @ A.T, atol=1e-8)
    np.testing.assert_allclose(w.H @ Y, PRODUCT, atol=1e-8)
    np.testing.assert_allclose((2 * w.T @ w) @ np.eye(8), 2.0 * A.T @ A, atol=1e-7)
    assert len(relay.seen("/multiply")) == 4


def test_scipy_fits_and_factors(pool):
    w, y = pool.host(A, precision="double", transposable=True), Y[:, 0] / 7
    assert lsqr(w, y, atol=1e-12, btol=1e-12)[0] == pytest.approx(np.linalg.lstsq(A, y)[0], abs=1e-9)
    assert sorted(svds(w, 2, v0=np.ones(8))[1]) == pytest.approx(np.linalg.svd(A)[1][1::-1])


def test_scipy_is_optional(pool):
    program = (
        "import pickle, sys; sys.modules['scipy'] = None; import sdmm;"
        "pool, id = pickle.load(sys.stdin.buffer); print(([1, 1] @ pool.hosted(id)).tolist())"
    )
    given = pickle.dumps((pool, pool.host([[1, 2], [3, 4]], transposable=True).id))
    printed = subprocess.check_output([sys.executable, "-c", program], input=given, cwd=ROOT / "python")
    assert printed == b"[4, 6]\n"
