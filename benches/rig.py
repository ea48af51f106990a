"""A coordinator with a pool of worker processes, and what a job costs each of them."""

import io
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from harness import Api, Array, Coordinator, Sdmm
from products import PRIME, check, random

# Far from any limit that a section meets, and the same on every machine.
MEMORY = "12GiB"
BINARY_BODY = {"Content-Type": "application/octet-stream"}


def cpu(server: Sdmm) -> float:
    """User and system seconds of all its threads. Linux's clock for them counts nanoseconds."""
    return time.clock_gettime(~server.process.pid << 3 | 2)


def peak_memory(server: Sdmm) -> int:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def least(work: Callable[[], object], runs: int = 3) -> float:
    """The least CPU time that this process takes for `work`."""

    def once() -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return min(once() for _ in range(runs))


def dgemm(n: int, runs: int = 3) -> float:
    a, b = random.random((2, n, n))
    return least(lambda: a @ b, runs)


def runs_for(n: int) -> int:
    """Short measurements are the noisy ones."""
    return 9 if n <= 512 else 3 if n <= 2048 else 1


def residues(rows: int, cols: int) -> Array:
    return random.integers(PRIME, size=(rows, cols), dtype=np.uint32)


def npy(matrix: Array) -> bytes:
    file = io.BytesIO()
    np.save(file, matrix)
    return file.getvalue()


def grid(*partition: int) -> dict[str, int]:
    return dict(zip("kml", partition, strict=True))


@dataclass
class Cost:
    """Seconds: by the clock, and of CPU."""

    wall: float = 0
    coordinator: float = 0
    slowest_worker: float = 0
    all_workers: float = 0

    @property
    def on_a_pool(self) -> float:
        """The time if each worker had a core of its own, the coordinator one, and nothing overlapped."""
        return self.coordinator + self.slowest_worker


def name_of(partition: dict[str, int]) -> str:
    return "{k},{m},{l}".format(**partition)


@dataclass
class Run:
    cost: Cost
    job: dict[str, Any]

    @property
    def partition(self) -> str:
        return name_of(self.job["plan"]["partition"])

    @property
    def workers(self) -> int:
        return int(self.job["plan"]["workers"])

    @property
    def traffic(self) -> int:
        """Bytes to and from all workers."""
        return int(self.job["plan"]["bytes_up"] + self.job["plan"]["bytes_down"])


@dataclass
class Pool:
    coordinator: Coordinator
    workers: list[Sdmm]

    @property
    def api(self) -> Api:
        return self.coordinator.api

    @contextmanager
    def metered(self) -> Iterator[Cost]:
        """The cost is filled in when the block ends."""
        cost, servers = Cost(), [self.coordinator, *self.workers]
        before, began = list(map(cpu, servers)), time.perf_counter()
        yield cost
        cost.wall = time.perf_counter() - began
        cost.coordinator, *workers = (cpu(server) - was for server, was in zip(servers, before, strict=True))
        cost.slowest_worker, cost.all_workers = max(workers, default=0), sum(workers)

    def upload(self, file: bytes) -> str:
        return str(self.api.call("POST", "/v1/matrices", data=file).json()["id"])

    def download(self, job: str) -> bytes:
        with self.api.call("GET", f"/v1/jobs/{job}/download", stream=True) as reply:
            return reply.raw.read()

    def finish(self, **request: Any) -> dict[str, Any]:
        job = self.api.wait(self.api.submit(**request))
        if job["status"] != "succeeded":
            raise RuntimeError(f"the job failed: {job.get('error')}")
        return job

    def erase(self, *paths: str) -> None:
        for path in paths:
            self.api.call("DELETE", f"/v1/{path}")

    def whole_job(self, a: Array, b: Array, **request: Any) -> Run:
        """From the first byte of the uploads to the last of the download. The product is checked."""
        files = [npy(a)] if a is b else [npy(a), npy(b)]
        with self.metered() as cost:
            uploads = list(map(self.upload, files))
            job = self.finish(a_id=uploads[0], b_id=uploads[-1], **request)
            product = self.download(job["id"])
        check(
            a.T if request.get("transpose_a") else a, b, np.load(io.BytesIO(product)), request.get("modulus")
        )
        self.erase(f"jobs/{job['id']}", *(f"matrices/{upload}" for upload in uploads))
        return Run(cost, job)

    @contextmanager
    def holding(self, a: Array, b: Array) -> Iterator[Callable[..., Run]]:
        """Uploads once. Gives a function that runs a checked job, metered from submission to its end."""
        a_id, b_id = self.upload(npy(a)), self.upload(npy(b))
        known: list[bytes] = []

        def run(**request: Any) -> Run:
            with self.metered() as cost:
                job = self.finish(a_id=a_id, b_id=b_id, modulus=PRIME, **request)
            product = self.download(job["id"])
            if product not in known:
                check(a, b, np.load(io.BytesIO(product)), PRIME)
                known.append(product)
            self.erase(f"jobs/{job['id']}")
            return Run(cost, job)

        yield run
        self.erase(f"matrices/{a_id}", f"matrices/{b_id}")


def worker(*flags: str, threads: int = 1) -> Sdmm:
    return Sdmm("worker", "--threads", str(threads), "--memory", "2GiB", *flags)


def share(server: Sdmm, n: int, runs: int = 3) -> Cost:
    """The least that one n × n product takes a worker, from its request to its reply."""
    a, b = residues(n, n), residues(n, n)
    body = b"".join(part.astype("<u4").tobytes() for part in (np.array([PRIME, n, n, n]), b, a))
    api, walls, cpus = Api(server.url), [], []
    for _ in range(runs):
        before, began = cpu(server), time.perf_counter()
        answer = api.call("POST", "/v1/multiply", data=body, headers=BINARY_BODY, stream=True).raw.read()
        walls.append(time.perf_counter() - began)
        cpus.append(cpu(server) - before)
        check(a, b, np.frombuffer(answer, "<u4").reshape(n, n), PRIME)
    return Cost(wall=min(walls), slowest_worker=min(cpus), all_workers=min(cpus))


@contextmanager
def pool(domains: int, *flags: str, memory: str = MEMORY, kernel: str = "amx") -> Iterator[Pool]:
    """Each domain is one process with one kernel thread, and no faster instruction set than `kernel`."""
    with ExitStack() as stack:
        coordinator = stack.enter_context(Coordinator("--memory", memory, *flags))
        workers = [stack.enter_context(worker("--kernel", kernel)) for _ in range(domains)]
        for number, server in enumerate(workers):
            coordinator.api.register(server.url, f"domain-{number}")
        yield Pool(coordinator, workers)
