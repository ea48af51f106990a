"""Clients generated as docs/sdks.md says, run against a live service."""

import importlib
import io
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from harness import BINARY, ROOT

RANDOM = np.random.default_rng(3)
A, B = RANDOM.integers(-(2**28), 2**28, (12, 9)), RANDOM.integers(-(2**28), 2**28, (9, 5))
WIDE_A, WIDE_B = [[2**63 - 1, -(2**63)], [2**53 + 1, 7]], [[2**64 - 1], [2**53 + 3]]
WIDE_PRODUCT = np.array(WIDE_A, object) @ np.array(WIDE_B, object)
POINTS = [[1, 1], [4, 5], [2, 3]]
SPEC = json.loads((ROOT / "openapi/openapi.json").read_text())


def as_text(rows):
    return [[str(entry) for entry in row] for row in rows]


HOSTED_PRODUCT = as_text(np.array(WIDE_A, object) @ [[4], [-1]])


def shell(script, folder, environment):
    command = ["bash", "-euc", script]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def follow_the_manual(heading, program, folder, environment):
    """Saves a section's program, and runs its commands. What they print goes to `printed.txt`."""
    section = (ROOT / "docs/sdks.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    source, commands = re.findall(r"^```\w+\n(.*?)^```", section, re.DOTALL | re.MULTILINE)
    (folder / program).write_text(source)
    np.savetxt(folder / "a.csv", A, "%d", ",")
    np.savetxt(folder / "b.csv", B, "%d", ",")
    (folder / "sdmm").symlink_to(BINARY)
    printed = shell(commands, folder, environment | {"PATH": f"{folder}:{os.environ['PATH']}"})
    (folder / "printed.txt").write_text(printed)
    return folder


@pytest.fixture(scope="module")
def python_folder(tmp_path_factory, client_environment):
    return follow_the_manual("Python", "main.py", tmp_path_factory.mktemp("python"), client_environment)


@pytest.fixture(scope="module")
def typescript_folder(tmp_path_factory, client_environment):
    folder = follow_the_manual("TypeScript", "main.ts", tmp_path_factory.mktemp("ts"), client_environment)
    shutil.copy(Path(__file__).with_name("inline.ts"), folder)
    shell("tsc --target es2020 --module commonjs inline.ts", folder, client_environment)
    return folder


class PythonClient:
    def __init__(self, environment):
        package = importlib.import_module("sdmm_client")
        self.models = importlib.import_module("sdmm_client.models")
        self.file = lambda text: importlib.import_module("sdmm_client.types").File(io.BytesIO(text.encode()))
        self.client = package.AuthenticatedClient(environment["SDMM_SERVER"], environment["SDMM_API_KEY"])

    def call(self, operation, *path, **arguments):
        module = importlib.import_module(f"sdmm_client.api.{operation}")
        return module.sync_detailed(*path, client=self.client, **arguments).parsed

    def finish(self, **request):
        job = self.call("jobs.submit_job", body=self.models.JobRequest(**request))
        while not job.finished_at:
            job = self.call("jobs.get_job", job.id, wait=60)
        return job

    def multiply(self, **request):
        return self.call("jobs.get_result", self.finish(**request).id)


@pytest.fixture
def python(python_folder, client_environment, monkeypatch):
    monkeypatch.syspath_prepend(python_folder)
    return PythonClient(client_environment)


@pytest.fixture
def typescript(typescript_folder, client_environment):
    def multiply(**request):
        command = ["node", typescript_folder / "inline.js", json.dumps(request)]
        return json.loads(subprocess.check_output(command, env=client_environment, timeout=300))

    return multiply


def test_everything_in_the_document_is_described():
    operations = [operation for item in SPEC["paths"].values() for operation in item.values()]
    parts = dict(SPEC["components"]["schemas"])
    for name, schema in SPEC["components"]["schemas"].items():
        parts |= {f"{name}.{field}": part for field, part in schema.get("properties", {}).items()}
    for operation in operations:
        name = operation["operationId"]
        assert re.fullmatch(r"[a-z]+_[a-z]+", name) and operation["summary"]
        parts |= {name: operation} | {f"{name}.{one['name']}": one for one in operation.get("parameters", [])}
    assert [name for name, part in parts.items() if not {"description", "$ref"} & part.keys()] == []


@pytest.mark.parametrize("folder", ["python_folder", "typescript_folder"])
def test_upload_submit_wait_and_download(folder, request):
    assert np.array_equal(np.load(request.getfixturevalue(folder) / "product.npy"), A @ B)


@pytest.mark.parametrize("folder", ["python_folder", "typescript_folder"])
def test_host_wait_and_search(folder, request):
    last_line = (request.getfixturevalue(folder) / "printed.txt").read_text().splitlines()[-1]
    assert json.loads(last_line) == np.argsort(-(A @ B).T)[:, :3].tolist()


def test_python_gets_small_integers_and_floats_as_numbers(python):
    assert python.multiply(a=[[1, 2], [3, 4]], b=[[5, 6], [7, 8]]).data == [[19, 22], [43, 50]]
    product = python.multiply(a=[[0.5, 1.5]], b=[[0.25, -2]], transpose_b=True)
    assert (product.dtype, product.data) == (python.models.Dtype.FLOAT64, [[-2.875]])


def test_python_keeps_big_integers_exact(python):
    product = python.multiply(a=WIDE_A, b=as_text(WIDE_B))
    assert (product.dtype, product.data) == (python.models.Dtype.BIGINT, as_text(WIDE_PRODUCT))
    assert python.multiply(a=WIDE_A, b=WIDE_B, modulus=2**64).data == as_text(WIDE_PRODUCT % 2**64)


def test_python_gets_typed_problems(python):
    problem = python.call("jobs.submit_job", body=python.models.JobRequest(a=[[1]], b=[[1]], t=5))
    assert isinstance(problem, python.models.Problem)
    assert (problem.type_, problem.status, problem.domains_needed) == ("/problems/pool-too-small", 422, 11)
    job = python.finish(a=WIDE_A, b=WIDE_B)
    assert python.call("jobs.download_result", job.id).type_ == "/problems/lossy-format"
    assert python.call("keys.list_keys").status == 403


def test_python_plans_lists_and_erases(python):
    models = python.models
    request = models.PlanRequest(t=2, partition=models.Partition(k=1, l=1, m=1), compare=True, survival=True)
    assert python.call("plans.create_plan", body=request).workers == 2 * 2 + 1
    job = python.finish(a=[[2]], b=[[3]])
    assert python.call("jobs.list_jobs", status=models.JobStatus.SUCCEEDED, limit=1).jobs[0].id == job.id
    assert python.call("jobs.download_result", job.id, format_=models.Format.CSV).payload.read() == b"6\n"
    assert python.call("jobs.delete_job", job.id) is None
    assert python.call("jobs.get_job", job.id).status == 404


def test_python_changes_and_queries_a_hosted_matrix(python):
    models = python.models
    hosted = python.call("hosted.host_matrix", body=models.HostRequest(a=WIDE_A[:1], name="wide"))
    python.call("hosted.write_rows", hosted.id, body=models.RowsRequest(a=WIDE_A[1:], first_row=1))
    while (
        change := python.call("hosted.get_change", hosted.id, 2, wait=30)
    ).status == models.ChangeStatus.PENDING:
        pass
    assert (change.status, change.first_row) == (models.ChangeStatus.APPLIED, 1)
    hosted = python.call("hosted.refresh_hosted", hosted.id)
    while hosted.status == models.HostedStatus.PLACING:
        hosted = python.call("hosted.get_hosted", hosted.id, wait=30)
    assert [row.state for row in hosted.domains] == [models.ShareState.HELD] * hosted.plan.workers
    assert python.call("hosted.list_hosted", limit=1).hosted[0].name == "wide"

    product = python.call("hosted.multiply_hosted", hosted.id, body=python.file("4\n-1\n"))
    assert isinstance(product, models.Product) and product.data == HOSTED_PRODUCT
    top = python.call("hosted.multiply_hosted", hosted.id, body=python.file("4\n-1\n"), top=1)
    assert isinstance(top, models.Top) and (top.indices, top.values) == ([[0]], HOSTED_PRODUCT[:1])
    assert python.call("hosted.multiply_hosted", hosted.id, body=python.file("4\n")).status == 422
    assert python.call("hosted.delete_hosted", hosted.id) is None


def test_python_fills_and_searches_an_empty_matrix(python):
    models = python.models
    request = models.HostRequest(cols=2, dtype=models.Dtype.INT8, metric=models.Metric.L2, transposable=True)
    hosted = python.call("hosted.host_matrix", body=request)

    def search(**fields):
        request = models.SearchRequest(queries=[[1, 1]], **fields)
        top = python.call("hosted.search_hosted", hosted.id, body=request)
        return top.indices, top.values

    assert search() == ([[]], [[]])
    python.call("hosted.write_rows", hosted.id, body=models.RowsRequest(a=POINTS))
    hosted = python.call("hosted.remove_rows", hosted.id, body=models.RemovalRequest(rows=[0]))
    while hosted.status == models.HostedStatus.PLACING:
        hosted = python.call("hosted.get_hosted", hosted.id, wait=30)
    assert (hosted.metric, hosted.transposable, hosted.removed_rows) == (models.Metric.L2, True, 1)
    assert search() == ([[2, 1]], [[5, 25]])
    assert search(k=1, among=[0, 1]) == ([[1]], [[25]])
    product = python.call("hosted.multiply_hosted", hosted.id, body=python.file("1\n1\n1\n"), transpose=True)
    assert product.data == [[6], [8]]
    assert python.call("hosted.delete_hosted", hosted.id) is None


def test_typescript_removes_and_searches(typescript):
    top = typescript(a=POINTS, metric="l2", remove=[0], search={"queries": [[1, 1]], "among": [0, 1]})
    assert top == {"indices": [[1]], "values": [[25]], "dtype": "int64"}


def test_typescript_changes_and_queries_a_hosted_matrix(typescript):
    request = {"a": as_text(WIDE_A[:1]), "rows": as_text(WIDE_A[1:]), "query": "4\n-1\n"}
    assert typescript(**request) == {"rows": 2, "cols": 1, "dtype": "bigint", "data": HOSTED_PRODUCT}
    assert typescript(**request, top=1) == {"indices": [[0]], "values": HOSTED_PRODUCT[:1], "dtype": "bigint"}


def test_typescript_gets_small_integers_as_numbers(typescript):
    assert typescript(a=[[1, 2], [3, 4]], b=[[5, 6]], transposeB=True)["data"] == [[17], [39]]


def test_typescript_keeps_big_integers_exact(typescript):
    wide = {"a": as_text(WIDE_A), "b": as_text(WIDE_B)}
    assert typescript(**wide) == {"rows": 2, "cols": 1, "dtype": "bigint", "data": as_text(WIDE_PRODUCT)}
    assert typescript(**wide, modulus=str(2**64))["data"] == as_text(WIDE_PRODUCT % 2**64)


def test_typescript_gets_typed_problems(typescript):
    problem = typescript(a=[[1]], b=[[1]], t=5)
    assert (problem["type"], problem["domainsNeeded"]) == ("/problems/pool-too-small", 11)
