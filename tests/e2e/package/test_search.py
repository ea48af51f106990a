"""Searching and removing rows through the package, against SciPy's distances."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from harness import ADMIN_KEY, Coordinator
from relay import Reply
from scipy.spatial.distance import cdist

import sdmm

RANDOM = np.random.default_rng(7)
A, QUERIES = RANDOM.standard_normal((40, 8)), RANDOM.standard_normal((11, 8))
DOTS = QUERIES @ A.T
# Each metric's scores, and the sign that puts the best first.
METRICS = {
    "dot": (DOTS, -1),
    "cosine": (1 - cdist(QUERIES, A, "cosine"), -1),
    "l2": (cdist(QUERIES, A, "sqeuclidean"), 1),
}


@pytest.mark.parametrize("metric", METRICS)
def test_each_metric_ranks_the_rows(connect, relay, metric):
    scores, sign = METRICS[metric]
    index = connect(piece_bytes=4 * 8 * 40).host(A, metric=metric)
    found = index.search(QUERIES, 5)
    assert index.metric == metric and len(relay.seen("/search")) == 3
    assert np.array_equal(found.indices, np.argsort(sign * scores)[:, :5])
    assert np.abs(found.values - np.take_along_axis(scores, found.indices, 1)).max() < 1e-12
    assert 0 < found.error_bound < 1e-9
    assert np.array_equal(index.search(QUERIES[0]).indices, np.argsort(sign * scores[0])[:10])


def test_among_takes_numbers_or_a_mask(pool):
    index, odd = pool.host(A), np.arange(40) % 2 == 1
    best = 2 * np.argsort(-DOTS[:, odd])[:, :3] + 1
    for among in odd, odd.tolist(), range(1, 40, 2), set(range(1, 40, 2)), np.tile(np.flatnonzero(odd), 2):
        assert np.array_equal(index.search(QUERIES, 3, among=among).indices, best)
    assert index.search(QUERIES, 3, among=[]).values.shape == (11, 0)
    assert index.search(QUERIES[0], 3, among=[4]).indices.tolist() == [4]


def test_a_removed_row_is_gone_until_it_is_written(pool):
    index, order = pool.host(A), np.argsort(-DOTS[0])
    index.remove([])
    index.remove(order[0])
    index.remove(np.isin(np.arange(40), order[:2]))
    assert index.removed_rows == pool.hosted(index.id).removed_rows == 2
    assert np.array_equal(index.search(QUERIES[0], 99).indices, order[2:])
    assert (index @ QUERIES[0])[order[:2]].tolist() == [0, 0]
    index.write(order[0], A[order[0]])
    assert index.removed_rows == 1 and index.search(QUERIES[0], 1).indices == order[0]
    index.remove(range(40))
    assert index.top(QUERIES[0], 3).indices.shape == (0,)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i1"])
def test_an_empty_matrix_takes_rows_and_gives_their_numbers(connect, dtype):
    vectors = (10 * A[:12]).astype(dtype)
    index = connect(piece_bytes=16 * vectors.itemsize).host(vectors[:0], metric="l2")
    assert index.shape == (0, 8) and index.search(vectors, 3).indices.shape == (12, 0)
    with ThreadPoolExecutor(3) as threads:
        numbers = np.concatenate(list(threads.map(index.append, np.split(vectors, 3))))
    assert np.array_equal(index.search(vectors, 1).indices[:, 0], numbers)


def test_a_reader_key_opens_and_searches_its_matrix(pool, server, keep):
    index, _ = pool.host(A), pool.host(A)
    request = {"name": "app", "role": "reader", "hosted": [index.id]}
    reader = keep(sdmm.connect(server.url, server.api.call("POST", "/v1/keys", json=request).json()["key"]))
    assert [hosted.id for hosted in reader.list_hosted()] == [index.id]
    assert reader.hosted(index.id).search(QUERIES[0], 1).indices == DOTS[0].argmax()
    with pytest.raises(sdmm.Error) as refusal:
        reader.hosted(index.id).remove([0])
    assert refusal.value.status == 403


def test_queries_are_cut_by_shapes_alone(keep):
    server = keep(Coordinator("--local-workers", "3", "--max-entries", "400", "--max-json-bytes", "1000"))
    index = keep(sdmm.connect(server.url, ADMIN_KEY)).host(A)

    def queries_for(queries):
        before = index.describe()["queries"]
        with suppress(sdmm.Error):
            assert np.array_equal(index.search(queries, 1).indices[:, 0], (queries @ A.T).argmax(axis=1))
        return index.describe()["queries"] - before

    # Long digits pass the limit on JSON. They are refused, and no worker sees a different cut.
    assert [queries_for(QUERIES.round()), queries_for(QUERIES)] == [3, 0]


def test_an_older_coordinator_is_named_as_the_cause(pool, relay):
    index = pool.host(A)

    def without_the_field(ask):
        reply = ask()
        hosted = json.loads(reply.body)
        del hosted["removed_rows"]
        reply.body = json.dumps(hosted).encode()
        return reply

    def no_route(_):
        return Reply(404)

    relay.spoil("/search", no_route)
    relay.spoil("GET /v1/hosted/", without_the_field)
    with pytest.raises(sdmm.Error, match="too old to search"):
        index.search(QUERIES)


def test_misuse_is_explained(pool):
    index = pool.host(A)
    for misuse, error, words in [
        (lambda: index.search(QUERIES.T), ValueError, "try queries.T"),
        (lambda: index.search(QUERIES, 0), ValueError, "at least 1"),
        (lambda: index.search([np.nan] * 8), ValueError, r"queries\[0\] is not finite"),
        (lambda: index.search(QUERIES, among=[True]), ValueError, "mask of 1 rows"),
        (lambda: index.search(QUERIES, among=[40]), sdmm.Error, "among"),
        (lambda: index.remove([-1]), ValueError, "negative"),
        (lambda: index.remove([0.5]), TypeError, "row numbers"),
        (lambda: pool.host(np.empty((3, 0))), ValueError, "no columns"),
    ]:
        with pytest.raises(error, match=words):
            misuse()
