"""One hosted matrix among very many."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import requests
from harness import Api, Array
from products import random
from report import Figures, seconds
from rig import Pool, npy, pool

OTHERS = int(os.environ.get("SDMM_CROWD", 10_000))
ROWS, COLS = 1000, 384
APPENDS, QUERIES, IDLE_SECONDS = 40, 1000, 10
# Merges and deletions follow a write within this long, and the coordinator is idle only then.
SETTLING_SECONDS = 10
LONGEST_REPAIR_SECONDS = 900


class Index:
    """A matrix of 1000 × 384 floats, whose every reply is checked."""

    def __init__(self, api: Api) -> None:
        self.api = api
        self.rows: Array = random.standard_normal((ROWS, COLS), dtype=np.float32)
        self.id = api.host(self.rows, precision="half")

    def find(self, row: int) -> None:
        """A vector is its own nearest neighbour."""
        reply = self.api.call("POST", f"/v1/hosted/{self.id}/multiply?top=10", data=npy(self.rows[row]))
        if reply.json()["indices"][0][0] != row:
            raise RuntimeError(f"row {row} was not found")

    def append(self, _: int) -> None:
        row = random.standard_normal((1, COLS), dtype=np.float32)
        self.api.call("POST", f"/v1/hosted/{self.id}/rows", json={"a": row.tolist()})
        self.api.wait_until_ready(self.id)
        self.rows = np.vstack([self.rows, row])


def mean_cpu(service: Pool, work: Callable[[int], None], times: int) -> float:
    with service.metered() as cost:
        for turn in range(times):
            work(turn)
    return cost.coordinator / times


def query_and_append_cpu(service: Pool, index: Index) -> tuple[float, float]:
    index.find(0)
    costs = mean_cpu(service, index.find, QUERIES), mean_cpu(service, index.append, APPENDS)
    index.find(len(index.rows) - 1)
    return costs


def host_others(url: str, count: int) -> None:
    api = Api(url)
    for _ in range(count):
        api.wait_until_ready(api.call("POST", "/v1/hosted", json={"a": [[1]], "bits": 4}).json()["id"])


def seconds_to_answer(service: Pool, index: Index) -> float:
    """From when a worker that lost all its shares is back. With S = 0, no query succeeds without it."""
    service.workers[0].kill()
    service.workers[0].start()
    began = time.perf_counter()
    while True:
        try:
            index.find(0)
            return time.perf_counter() - began
        except requests.HTTPError as error:
            is_awaiting_repair = error.response is not None and error.response.status_code == 503
            if not is_awaiting_repair or time.perf_counter() - began > LONGEST_REPAIR_SECONDS:
                raise


def crowd() -> None:
    """A small matrix alone, and among 10,000 others; SDMM_CROWD gives another number."""
    figures, clients = Figures(), 8
    with pool(3) as service:
        first = Index(service.api)
        query_alone, append_alone = query_and_append_cpu(service, first)
        service.erase(f"hosted/{first.id}")

        # Hosted in the middle, so that neither the oldest first nor the newest first would favour it.
        with ThreadPoolExecutor(clients) as threads:
            urls, counts = [service.api.url] * clients, [OTHERS // 2 // clients] * clients
            list(threads.map(host_others, urls, counts))
            index = Index(service.api)
            list(threads.map(host_others, urls, counts))
        among = f"among {2 * sum(counts):,} matrices"

        query, append = query_and_append_cpu(service, index)
        figures.ratio(f"Coordinator's CPU for a query {among}, over alone", query, query_alone, most=1.5)
        figures.ratio(f"Coordinator's CPU for an append {among}, over alone", append, append_alone, most=1.5)
        time.sleep(SETTLING_SECONDS)
        with service.metered() as idle:
            time.sleep(IDLE_SECONDS)
        figures.ratio(f"Coordinator's idle CPU {among}, in cores", idle.coordinator, idle.wall, most=0.02)
        wait = seconds_to_answer(service, index)
        figures.add("Seconds until it answers after a worker restarts empty", seconds(wait), wait, most=10)
