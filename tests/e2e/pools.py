"""What the deployment tests and the soak share: coordinators on one database, metrics and logs."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from harness import Api, Array, Coordinator
from prometheus_client.parser import text_string_to_metric_families

STORAGE_KEY = "storage-key-for-tests-only-0123456789"


def coordinator_on(database: str, folder: Path, *flags: str) -> Coordinator:
    """One of the coordinators that share this database and folder."""
    env = {"SDMM_DATABASE_URL": database, "SDMM_STORAGE_KEY": STORAGE_KEY}
    return Coordinator("--storage-url", folder.as_uri(), *flags, env=env)


def random_matrix(seed: int, rows: int, cols: int) -> Array:
    """Small enough that NumPy's 64-bit product is exact, and large enough to need two primes."""
    return np.random.default_rng(seed).integers(-(2**20), 2**20, (rows, cols))


def readiness(api: Api) -> int:
    return api.session.get(f"{api.url}/readyz").status_code


def multiplies(api: Api) -> bool:
    return bool(api.product(api.submit(a=[[2]], b=[[3]])) == [[6]])


def metric(api: Api, name: str, **labels: str) -> float:
    """The sum of the samples with that name and those labels."""
    families = text_string_to_metric_families(api.call("GET", "/metrics").text)
    samples = (sample for family in families for sample in family.samples)
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def jobs_started(api: Api) -> float:
    """By this coordinator alone."""
    return metric(api, "sdmm_phase_seconds_count", phase="queue")


def workers(api: Api) -> list[dict[str, Any]]:
    return list(api.call("GET", "/v1/workers").json()["workers"])


def healthy_domains(api: Api) -> list[str]:
    """One name for each replica that is up, in order."""
    return sorted(worker["domain"] for worker in workers(api) if worker["healthy"])


def log_lines(log: Path) -> list[dict[str, Any]]:
    """The lines written in full so far."""
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]]


def finished_jobs(log: Path) -> list[str]:
    return [line["span"]["job_id"] for line in log_lines(log) if line["message"] == "job finished"]
