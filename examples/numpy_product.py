"""NumPy arrays in and out. Usage: numpy_product.py A.npy B.npy OUT.npy"""

import io
import os
import sys
from typing import Any

import numpy as np
import requests
from numpy.typing import ArrayLike, NDArray


def call(method: str, path: str, **options: Any) -> requests.Response:
    key = {"Authorization": f"Bearer {os.environ['SDMM_API_KEY']}"}
    reply = requests.request(method, os.environ["SDMM_SERVER"] + path, headers=key, timeout=600, **options)
    if not reply.ok:
        raise RuntimeError(reply.json()["detail"])
    return reply


def upload(matrix: ArrayLike) -> str:
    np.save(file := io.BytesIO(), matrix)
    return str(call("POST", "/v1/matrices", data=file.getvalue()).json()["id"])


def multiply(a_id: str, b_id: str, **settings: Any) -> NDArray[Any]:
    job = call("POST", "/v1/jobs", json={"a_id": a_id, "b_id": b_id, **settings}).json()
    while "finished_at" not in job:
        job = call("GET", f"/v1/jobs/{job['id']}?wait=60").json()
    return np.asarray(np.load(io.BytesIO(call("GET", f"/v1/jobs/{job['id']}/download").content)))


if __name__ == "__main__":
    a, b, out = sys.argv[1:]
    np.save(out, multiply(upload(np.load(a)), upload(np.load(b)), t=1, s=1))
