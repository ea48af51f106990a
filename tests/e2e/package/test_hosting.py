"""Hosted matrices through the package, against NumPy and Python's integers."""

import json
import multiprocessing
import operator
import os
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from harness import ADMIN_KEY, Coordinator
from scipy.sparse.linalg import eigsh

import sdmm

RANDOM = np.random.default_rng(5)
A = RANDOM.integers(-100, 100, (40, 8), "i2")
B = RANDOM.integers(-100, 100, (8, 11), "i2")
PRODUCT = A.astype(int) @ B
EYE = np.eye(8, dtype="i2")


def test_a_matrix_is_hosted_found_queried_and_erased(pool):
    made = pool.host(A.T, transpose_a=True, name="weights")
    hosted = pool.hosted(made.id)
    assert (hosted.name, hosted.shape, hosted.dtype) == ("weights", (40, 8), np.int16)
    assert np.array_equal(hosted @ B, PRODUCT) and np.array_equal(hosted @ B[:, 0], PRODUCT[:, 0])
    assert np.array_equal(hosted.matvec(B[:, :1]), PRODUCT[:, :1])
    assert np.array_equal(pool.multiply(hosted, B), PRODUCT)
    hosted.refresh()
    assert hosted.describe()["status"] == "ready" and np.array_equal(made @ B, PRODUCT)
    hosted.delete()
    hosted.delete()
    with pytest.raises(sdmm.Error) as gone:
        made @ B
    assert gone.value.status == 404


def test_rows_go_in_pieces_with_one_pending(connect, relay):
    hosted = connect(piece_bytes=7 * 16).host(np.asfortranarray(A[:20]))
    hosted.append(A[20:39])
    hosted.append(A[39])
    hosted.write(30, -A[:15])
    assert hosted.shape == (45, 8)
    assert len(relay.seen("POST /v1/matrices")) == 3 + 3 + 1 + 3
    pending = [json.loads(write.reply.body)["progress"]["pending_changes"] for write in relay.seen("/rows")]
    assert max(pending) <= 1
    assert np.array_equal(hosted @ EYE, np.vstack([A[:30], -A[:15]]))


def test_a_wide_query_goes_in_runs_of_columns(connect, relay):
    hosted = connect(piece_bytes=4 * 8 * 40).host(A)
    assert np.array_equal(hosted @ B, PRODUCT)
    assert len(relay.seen("/multiply")) == 3
    indices, values = hosted.top(B, 5)
    assert np.array_equal(indices, np.argsort(-PRODUCT.T, kind="stable")[:, :5])
    assert np.array_equal(values, np.take_along_axis(PRODUCT.T, indices, axis=1))
    assert hosted.top(B[:, 0], 99).indices.shape == (40,)


def test_runs_shrink_to_the_servers_limits(keep):
    server = keep(Coordinator("--local-workers", "3", "--max-entries", "400"))
    with sdmm.connect(server.url, ADMIN_KEY) as pool:
        wide = np.tile(B, 6)
        assert np.array_equal(pool.host(A) @ wide, np.tile(PRODUCT, 6))


def test_runs_of_different_integer_types_join_exactly(connect):
    a = [[2**63 - 1, 1], [0, 1]]
    hosted = connect(piece_bytes=16).host(a)
    for b in [[0, 2], [-1, 1]], [[1, 2], [0, 1]], [[1, 2**62, 1], [0, 1, 0]]:
        product = np.array(a, object) @ np.array(b, object)
        assert (hosted @ b).tolist() == product.tolist()
        assert hosted.top(b, 1).values.tolist() == product.max(axis=0)[:, None].tolist()


@pytest.mark.parametrize("dtype", ["i4", "i8"])
def test_a_query_is_asked_once_whether_or_not_its_product_passes_64_bits(pool, relay, dtype):
    views = []
    for entry in 3, np.iinfo(dtype).max:
        a = np.full((2, 8), entry, dtype)
        hosted = pool.host(a)
        relay.exchanges.clear()
        for _ in range(2):
            assert (hosted @ a[0]).tolist() == [8 * entry**2] * 2
        views.append([(query.target.partition("?")[2], len(query.body)) for query in relay.exchanges])
    assert len(views[0]) == 2 and views[0] == views[1]


def test_a_query_is_never_cut_by_the_size_of_its_integers(keep):
    server = keep(Coordinator("--local-workers", "3", "--max-upload-bytes", "800"))
    hosted = keep(sdmm.connect(server.url, ADMIN_KEY)).host([[1, 1]])

    def queries_for(first_column, columns):
        b = [[entry] + [0] * (columns - 1) for entry in first_column]
        before = hosted.describe()["queries"]
        with suppress(sdmm.Error):
            assert (hosted @ b).tolist() == [[sum(first_column)] + [0] * (columns - 1)]
        return hosted.describe()["queries"] - before

    # A query that might have been cut in another way is refused, and no worker sees it.
    assert [queries_for([1, 2], columns) for columns in (8, 40, 80)] == [1, 1, 2]
    assert [queries_for([-1, 2**63], columns) for columns in (8, 40, 80)] == [1, 0, 0]


def test_every_piece_has_the_whole_matrixs_type(connect):
    a = [[1, 2], [2**64 - 1, -1]]
    assert (connect(piece_bytes=16).host(a) @ [3, 1]).tolist() == [5, 3 * 2**64 - 4]


def test_a_modulus_reduces_wide_queries_and_rows(pool):
    hosted = pool.host([[3**80, 2]], modulus=1009)
    hosted.append([5, 7**70])
    assert (hosted @ [2**70, 1]).tolist() == [(3**80 * 2**70 + 2) % 1009, (5 * 2**70 + 7**70) % 1009]


def test_floats_come_with_their_bound_and_warnings(pool):
    a = RANDOM.standard_normal((30, 8)).astype("f4")
    hosted = pool.host(a, precision="half")
    result = hosted.query(a.T)
    assert result.product.dtype == np.float32
    assert 0 < np.abs(result.product - a @ a.T).max() <= result.error_bound < 0.02
    top = pickle.loads(pickle.dumps(hosted.top(a.T, 3)))
    assert top.error_bound == result.error_bound
    assert np.array_equal(top.values, -np.sort(-result.product.T)[:, :3])
    with pytest.warns(sdmm.ServerWarning, match="zero") as caught:
        pool.host(a, bits=10) @ np.array([1, 1e-12, 0, 0, 0, 0, 0, 0])
    assert [warning.filename for warning in caught] == [__file__]


def test_scipy_finds_eigenvalues(pool):
    x = RANDOM.standard_normal((30, 12))
    found = eigsh(pool.host(x.T @ x), k=2, return_eigenvectors=False, v0=np.ones(12))
    assert sorted(found) == pytest.approx(np.linalg.eigvalsh(x.T @ x)[-2:], rel=1e-12)


def test_misuse_is_explained(pool):
    hosted = pool.host(A)
    for misuse, error, words in [
        (lambda: hosted @ A, ValueError, "try b.T"),
        (lambda: np.ones(40) @ hosted, TypeError, "host A.T"),
        (lambda: hosted @ np.ones(8), sdmm.Error, "float"),
        (lambda: hosted.top(B, 0), ValueError, "at least 1"),
        (lambda: hosted.append(B), ValueError, "11 columns"),
        (lambda: hosted.write(41, A), sdmm.Error, "gap"),
        (lambda: hosted.write(-1, A), ValueError, "negative"),
        (lambda: pool.multiply(B.T, hosted), ValueError, "one Hosted"),
        (lambda: pool.hosted("../keys"), ValueError, "no hosted matrix's id"),
    ]:
        with pytest.raises(error, match=words):
            misuse()


def test_a_half_made_matrix_is_erased(connect):
    pool = connect(piece_bytes=10 * 64)
    spoilt = A.astype(float)
    spoilt[33, 2] = np.inf
    with pytest.raises(sdmm.Error, match="row 4") as refusal:
        pool.host(spoilt)
    assert "index 30" in refusal.value.__notes__[0]
    with warnings.catch_warnings(action="error"), pytest.raises(sdmm.ServerWarning, match="public"):
        pool.host(A, public="a")
    assert pool.list_hosted() == []


def test_a_half_made_append_says_how_far_it_came(connect):
    hosted = connect(piece_bytes=10 * 16).host(A[:1], bits=7)
    spoilt = A.copy()
    spoilt[25, 0] = 128
    with pytest.raises(sdmm.Error, match="bits") as refusal:
        hosted.append(spoilt)
    assert "20 of the 40 rows" in refusal.value.__notes__[-1]
    assert hosted.describe()["rows"] == 21


def test_the_list_has_every_page(pool):
    ids = [pool.host([[True]]).id for _ in range(51)]
    assert sorted(hosted.id for hosted in pool.list_hosted()) == sorted(ids)


def test_threads_share_a_matrix(pool):
    hosted = pool.host(A[:1])
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(hosted.append, A[1:13]))
        columns = list(threads.map(hosted.matvec, EYE))
    assert sorted(np.column_stack(columns).tolist()) == sorted(A[:13].tolist())


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_has_a_connection_of_its_own(pool, relay):
    hosted = pool.host(A)
    if (child := os.fork()) == 0:
        try:
            os._exit(int(not np.array_equal(hosted @ B, PRODUCT)))
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    assert np.array_equal(hosted @ B, PRODUCT)
    childs, parents = (query.client_port for query in relay.seen("/multiply"))
    assert childs != parents == relay.exchanges[0].client_port


def test_another_process_uses_a_pickled_pool_and_matrix(pool):
    hosted = pool.host(A)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert np.array_equal(processes.submit(operator.matmul, hosted, B).result(), PRODUCT)
        assert np.array_equal(processes.submit(pool.multiply, hosted, B).result(), PRODUCT)
