"""Queries of hosted matrices."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import faiss
import numpy as np
import tenseal
from harness import Api, Array
from products import random
from report import Figures, seconds, size
from rig import Cost, Pool, cpu, grid, least, npy, peak_memory, pool, worker

ROWS, COLS = 262_144, 768
SEARCH = {"precision": "half", "t": 1, "partition": grid(2, 1, 1)}


def embeddings() -> Array:
    return random.standard_normal((ROWS, COLS), dtype=np.float32)


def find(api: Api, matrix: str, vector: Array, row: int) -> None:
    """A vector is its own nearest neighbour."""
    reply = api.call("POST", f"/v1/hosted/{matrix}/multiply?top=10", data=npy(vector))
    if reply.json()["indices"][0][0] != row:
        raise RuntimeError(f"row {row} was not found")


def search_cost(service: Pool, matrix: str, a: Array, clients: int, queries: int) -> Cost:
    """For one query."""

    def client(first: int) -> None:
        api = Api(service.coordinator.url)
        for row in range(first, queries, clients):
            find(api, matrix, a[row], row)

    with service.metered() as cost, ThreadPoolExecutor(clients) as threads:
        list(threads.map(client, range(clients)))
    return Cost(*(total / queries for total in vars(cost).values()))


def flat_search(a: Array, quantiser: int) -> float:
    """The CPU of one search of FAISS's flat index that keeps each entry in this form."""
    faiss.omp_set_num_threads(1)
    index = faiss.IndexScalarQuantizer(COLS, quantiser, faiss.METRIC_INNER_PRODUCT)
    index.train(a[:10_000])
    index.add(a)
    if index.search(a[7:8], 10)[1][0, 0] != 7:
        raise RuntimeError("FAISS did not find row 7")
    return least(lambda: index.search(a[:1], 10), runs=5)


def hosted() -> None:
    """The ten nearest of 262,144 embeddings, beside FAISS and a local sgemv."""
    a, figures = embeddings(), Figures()
    with pool(5) as service:
        with service.metered() as placing:
            matrix = service.api.host(a, **SEARCH)
        service.coordinator.kill()
        service.coordinator.start()
        find(service.api, matrix, a[0], 0)
        alone, local = search_cost(service, matrix, a, 1, 50), least(lambda: a @ a[0], runs=5)
        figures.ratio("Coordinator's CPU for a query over `sgemv`", alone.coordinator, local, most=0.08)
        for name, form in ("fp16", faiss.ScalarQuantizer.QT_fp16), ("8-bit", faiss.ScalarQuantizer.QT_8bit):
            figures.ratio(f"The same over FAISS's {name} flat index", alone.coordinator, flat_search(a, form))
        figures.ratio("All workers' CPU over `sgemv`", alone.all_workers, local, most=3.2)
        peak = peak_memory(service.coordinator)
        figures.add(
            "Coordinator's memory over A", f"{size(peak)} / {size(a.nbytes)}", peak / a.nbytes, most=0.15
        )
        crowd = search_cost(service, matrix, a, 16, 96).all_workers
        figures.ratio("Workers' CPU for a query, 16 clients over one", crowd, alone.all_workers, most=0.5)
        figures.ratio("A query by the clock, on two cores, over `sgemv`", alone.wall, local)
        figures.ratio("Coordinator's CPU for hosting over `sgemv`", placing.coordinator, local)


def replicas() -> None:
    """The same search, with two replicas in each domain."""
    a = embeddings()
    with pool(5) as service, ExitStack() as stack:
        pairs = [(first, stack.enter_context(worker())) for first in service.workers]
        for number, (_, second) in enumerate(pairs):
            service.api.register(second.url, f"domain-{number}")
        matrix = service.api.host(a, **SEARCH)
        before = np.array([[cpu(replica) for replica in pair] for pair in pairs])
        search_cost(service, matrix, a, 1, 50)
        spent = np.array([[cpu(replica) for replica in pair] for pair in pairs]) - before
    worst = max(spent, key=lambda pair: pair.max() / pair.sum())
    Figures().ratio("The busiest replica's CPU over its domain's", worst.max(), worst.sum(), most=0.6)


def ckks() -> None:
    """A private vector times a public 4096 × 256 matrix, beside TenSEAL."""
    a = random.standard_normal((4096, 256), dtype=np.float32)
    x = random.standard_normal(256, dtype=np.float32)
    exact, columns = a.astype(np.float64) @ x, a.T.tolist()
    context = tenseal.context(tenseal.SCHEME_TYPE.CKKS, 8192, coeff_mod_bit_sizes=[60, 40, 60], n_threads=1)
    context.global_scale = 2**40
    context.generate_galois_keys()

    def encrypted() -> None:
        product = tenseal.ckks_vector(context, x.tolist()).matmul(columns).decrypt()
        np.testing.assert_allclose(product, exact, atol=1e-2)

    peer, figures = least(encrypted, runs=2), Figures()
    with pool(2) as service:
        matrix, queries = service.api.host(a, public="a", precision="single"), 500
        np.testing.assert_allclose(service.api.query(matrix, x[:, None])[:, 0], exact, atol=1e-4)
        path, file = f"/v1/hosted/{matrix}/multiply?format=npy", npy(x)
        with service.metered() as cost:
            for _ in range(queries):
                service.api.call("POST", path, data=file)
    ours = (cost.coordinator + cost.all_workers) / queries
    figures.ratio("TenSEAL's CKKS over all of sdmm's processes, `public: a`", peer, ours, least=500)


def pieces() -> None:
    """A matrix of 6 GiB, sent in pieces to a coordinator with 1 GiB."""
    height, count, samples = 32_768, 64, {}
    with pool(0, memory="1GiB") as service, ExitStack() as stack:
        api, began, matrix = service.api, time.perf_counter(), ""
        for number in range(4):
            api.register(stack.enter_context(worker("--data-dir", "shares")).url, f"domain-{number}")
        for number in range(count):
            piece = random.standard_normal((height, COLS), dtype=np.float32)
            samples[number * height + number] = piece[number].copy()
            upload = api.upload(piece)
            if matrix:
                api.call("POST", f"/v1/hosted/{matrix}/rows", json={"a_id": upload})
            else:
                request = {"a_id": upload, "precision": "half", "partition": grid(1, 2, 1)}
                matrix = api.call("POST", "/v1/hosted", json=request).json()["id"]
            service.erase(f"matrices/{upload}")
            api.wait_until_ready(matrix)
        taken = seconds(time.perf_counter() - began)
        for row in sorted(samples)[:: count // 4 + 5]:
            find(api, matrix, samples[row], row)
        peak = peak_memory(service.coordinator)
    name = "Coordinator's memory for hosting 6 GiB, over `--memory 1GiB`"
    Figures().add(name, f"{size(peak)}, in {taken}", peak / 2**30, most=1)
