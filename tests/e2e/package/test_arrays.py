"""Whatever NumPy takes goes in, and what NumPy or Python's integers would give comes out."""

import io
import pickle
import tracemalloc
from decimal import Decimal

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from harness import ADMIN_KEY
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import sdmm
from sdmm import _files
from sdmm._arrays import as_operand
from sdmm._progress import Progress

RANDOM = np.random.default_rng(4)
SMALL = RANDOM.integers(0, 100, (6, 4))


def exact(a, b):
    return np.array(a, object) @ np.array(b, object)


@pytest.mark.parametrize(
    "a",
    [
        SMALL > 50,
        SMALL.astype("i1"),
        SMALL.astype(">u4"),
        SMALL.astype("f2"),
        SMALL.astype(">f8"),
        SMALL.astype(object),
        SMALL.astype(float).astype(object),
        SMALL.tolist(),
        np.asfortranarray(SMALL),
        SMALL[::-2, ::-1],
        np.broadcast_to(SMALL[0], (3, 4)),
        np.ma.array(SMALL),
        pd.DataFrame(SMALL),
        pd.DataFrame(SMALL).astype({0: "Int32", 1: "float32"}),
        pd.Series(SMALL[0]),
        range(4),
    ],
    ids=lambda a: f"{type(a).__name__}-{np.asarray(a).dtype}",
)
def test_any_real_array_is_taken(pool, a):
    b = np.array([[1, -2], [3, 4], [-5, 6], [7, 8]], "i1")
    assert pool.multiply(a, b).tolist() == exact(np.asarray(a), b).tolist()


@pytest.mark.parametrize("a", [SMALL, SMALL[0]], ids=["matrix", "vector"])
@pytest.mark.parametrize("b", [SMALL.T, SMALL[1], SMALL[:1].T], ids=["matrix", "vector", "column"])
def test_shapes_follow_matmul(pool, a, b):
    product = pool.multiply(a, b)
    assert (type(product), product.shape, product.dtype) == (type(a @ b), (a @ b).shape, np.int64)
    assert np.array_equal(product, a @ b)


def test_vectors_in_a_list_a_column_or_an_object_array_are_rows(pool):
    rows = list(SMALL.astype("f4"))
    objects = np.fromiter(rows, object)
    for a in rows, objects, pd.Series(rows, index=range(9, 3, -1)), list(np.ma.array(rows)):
        product = pool.multiply(a, rows[0])
        assert (product.dtype, product.tolist()) == (np.float32, (SMALL @ SMALL[0]).tolist())
    wide = pd.Series([[2**64 - 1, 1], np.array([-3, 4])])
    assert pool.multiply(wide, [1, 1]).tolist() == [2**64, 1]


def test_a_list_of_rows_is_copied_only_once():
    rows = list(RANDOM.standard_normal((500, 500)))
    tracemalloc.start()
    matrix = as_operand(rows, "a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(matrix, rows) and peak < 1.2 * matrix.nbytes


def test_bfloat16_counts_as_float32(connect, relay):
    pool = connect(piece_bytes=3 * 4 * 4)
    a = np.asfortranarray(SMALL / 4).astype(ml_dtypes.bfloat16)
    product = pool.multiply(list(a), a.T)
    assert (product.dtype, product.tolist()) == (np.float32, (SMALL @ SMALL.T / 16).tolist())
    hosted = pool.host(a)
    assert hosted.dtype == np.float32 and len(relay.seen("/rows")) == 1
    np.testing.assert_allclose(hosted @ a[0], product[0], rtol=1e-6)


def test_integers_that_numpy_would_round_stay_exact(pool):
    wide = [[2**64 - 1, -3], [5, 2**63 + 1]]
    frame = pd.DataFrame({"a": np.array([2**64 - 1, 5], "u8"), "b": [-3, 2**62 + 1]})
    assert np.asarray(wide).dtype == np.asarray(frame).dtype == np.float64
    product = pool.multiply(wide, wide)
    assert product.tolist() == exact(wide, wide).tolist() and type(product[0, 0]) is int
    assert pool.multiply(frame, [1, 1]).tolist() == [2**64 - 4, 2**62 + 6]
    assert pool.multiply([3**90, -(7**50)], [2, 5], modulus=2**64) == (2 * 3**90 - 5 * 7**50) % 2**64


def test_settings_reach_the_server(pool):
    result = pool.run(SMALL, SMALL, transpose_a=True, t=np.int8(1), s=1, partition=(1, 1, 1), bits=7)
    assert np.array_equal(result.product, SMALL.T @ SMALL) and result.error_bound is None
    assert (result.job["plan"]["workers"], result.job["primes"]) == (4, 1)
    assert np.array_equal(pool.multiply(SMALL, SMALL, transpose_b=True, bits=None), SMALL @ SMALL.T)
    assert pool.multiply([87], [131], modulus=2, field_polynomial=[1, 1, 0, 1, 1, 0, 0, 0, 1]) == 193


def test_the_error_bound_holds(pool):
    a = RANDOM.standard_normal((9, 20))
    result = pool.run(a, a.T, precision="half")
    assert 0 < np.abs(result.product - a @ a.T).max() <= result.error_bound < 0.05


def test_a_matrix_used_twice_is_uploaded_once_and_cannot_be_half_public(pool, relay):
    assert np.array_equal(pool.multiply(SMALL.T, SMALL), SMALL.T @ SMALL)
    assert len(relay.seen("POST /v1/matrices")) == 1
    with pytest.raises(sdmm.Error, match="public"):
        pool.multiply(SMALL.T, SMALL, public="a")


@pytest.mark.parametrize(
    ("a", "error", "words"),
    [
        ([1j], TypeError, "a is complex"),
        (3.0, ValueError, "1 or 2 dimensions, and has none: it is one float"),
        (np.ones((2, 2, 1)), ValueError, "has 3 dimensions"),
        (np.ones((0, 1)), ValueError, "a is empty"),
        ([[1], [2, 3]], ValueError, "a is not a matrix"),
        (["1"], TypeError, "a holds <U1"),
        (np.ones(1, "M8[s]"), TypeError, "a holds datetime64"),
        ([[1], [None]], TypeError, r"a\[1, 0\] is of type NoneType"),
        ([Decimal(1)], TypeError, "Decimal"),
        (pd.DataFrame({"x": [1, None], "y": [1, 2]}, dtype="Int64").astype(object), TypeError, "NAType"),
        ([2**64], ValueError, "needs a modulus"),
        ([10**400, 0.5], ValueError, "too large for a float"),
        (np.ma.array([1], mask=[True]), ValueError, "masked entries"),
        ([np.ma.array([1]), np.ma.array([2], mask=[True])], ValueError, "masked entries"),
        ([[1.0], [np.ma.masked]], ValueError, "masked entries"),
        (pd.Series([np.ma.array([1.0]), np.ma.array([2.0], mask=[True])]), ValueError, "masked entries"),
        (pd.Series([[1], [2], [3, 4]]), ValueError, "index 2 is not a vector of length 1"),
        (pd.Series([np.ones(1), None]), ValueError, "index 1 is not a vector of length 1"),
        (pd.Series([np.ones((1, 1))]), ValueError, "has 3 dimensions"),
        (scipy.sparse.eye(1), TypeError, "toarray"),
        ([[1, 2]], ValueError, r"shapes \(1, 2\) and \(1,\)"),
    ],
)
def test_what_is_no_real_matrix_is_refused_before_anything_is_sent(pool, relay, a, error, words):
    with pytest.raises(error, match=words):
        pool.multiply(a, [1])
    assert relay.exchanges == []


def test_a_misspelt_keyword_is_refused(pool):
    with pytest.raises(TypeError, match="'tt'"):
        pool.multiply([1], [1], tt=3)
    with pytest.raises(TypeError, match="'transpose_b'"):
        pool.host([1], transpose_b=True)


def test_a_refusal_says_why(pool):
    with pytest.raises(sdmm.Error) as refusal:
        pool.multiply([1], [2], t=5)
    error = pickle.loads(pickle.dumps(refusal.value))
    assert (error.type, error.status, error.domains_needed) == ("/problems/pool-too-small", 422, 11)
    assert str(error) == error.detail and "11" in error.detail
    with pytest.raises(sdmm.Error, match="row 2"):
        pool.multiply([[1.0], [np.nan]], [1.0])


def test_a_job_that_fails_raises_its_problem(pool):
    with pytest.raises(sdmm.Error, match="overflow|too large|beyond") as failure:
        pool.multiply([1e300], [1e300])
    assert failure.value.type == "/problems/invalid-matrix"


def test_warnings_point_at_the_callers_line(pool):
    with pytest.warns(sdmm.ServerWarning, match="t is 0") as caught:
        pool.multiply([1], [2], t=0)
    assert [warning.filename for warning in caught] == [__file__]


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(
    arrays.arrays(
        arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.floating_dtypes(),
        arrays.array_shapes(min_dims=2, max_dims=2, max_side=9),
    ),
    st.sampled_from([1, -1, 2]),
    st.booleans(),
    st.integers(8, 200),
)
def test_numpy_reads_what_is_sent_and_the_reverse(matrix, step, transposed, chunk):
    matrix = matrix[::step].T if transposed else matrix[:, ::step]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_files, "CHUNK_BYTES", chunk)
        file = _files.MatrixFile(matrix, Progress(False))
        sent = b"".join(file)
    assert len(sent) == file.length and np.load(io.BytesIO(sent)).tobytes() == matrix.tobytes()

    np.save(saved := io.BytesIO(), np.ascontiguousarray(matrix))
    reply = saved.getvalue()
    chunks = (reply[start : start + chunk] for start in range(0, len(reply), chunk))
    read = _files.read_npy(chunks, Progress(False))
    assert (read.shape, read.dtype, read.tobytes()) == (matrix.shape, matrix.dtype, matrix.tobytes())


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-1, ::2]], ids=["whole", "strided"])
def test_a_memory_map_is_never_copied_whole(server, tmp_path, view):
    mapped = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "i8", (2048, 2048))[view]
    with sdmm.connect(server.url, ADMIN_KEY) as pool:
        tracemalloc.start()
        # Both uploads are whole before the refusal, which spares the test the product.
        with pytest.raises(sdmm.Error, match="trust domains"):
            pool.multiply(mapped, mapped[0], t=9)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 << 20 < mapped.nbytes
