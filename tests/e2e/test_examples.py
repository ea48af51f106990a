"""Each example runs as its README says, and its answer is checked against one found another way."""

import io
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import requests
from harness import ROOT, Api, Coordinator, until, unused_port

EXAMPLES = ROOT / "examples"


def run(environment, *command):
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def output(environment, *command):
    done = run(environment, *command)
    assert done.returncode == 0, done.stderr
    return done.stdout


def read_csv(source):
    return np.loadtxt(source, delimiter=",", dtype=np.int64)


@pytest.fixture
def example(client_environment):
    """Runs one on the Python package, which must tidy up. Gives what it printed, and its data."""

    def run_example(name):
        source = EXAMPLES / f"{name}.py"
        done = run(client_environment | {"PYTHONPATH": str(ROOT / "python")}, sys.executable, source)
        assert (done.returncode, done.stderr) == (0, "")
        api = Api(client_environment["SDMM_SERVER"], client_environment["SDMM_API_KEY"])
        assert api.call("GET", "/v1/hosted").json()["hosted"] == []
        return done.stdout, runpy.run_path(str(source))

    return run_example


def test_the_index_lists_every_example():
    listed = set(re.findall(r"^\| \[(.+?)\]", (EXAMPLES / "README.md").read_text(), re.MULTILINE))
    assert listed == {path.name for path in EXAMPLES.iterdir() if path.is_file()} - {"README.md"}


def test_curl(client_environment):
    a, b = EXAMPLES / "data/a.csv", EXAMPLES / "data/b.csv"
    product = read_csv(io.StringIO(output(client_environment, EXAMPLES / "curl.sh", a, b)))
    assert np.array_equal(product, read_csv(a) @ read_csv(b))


def test_curl_stops_at_a_refusal_and_shows_it(client_environment):
    a = EXAMPLES / "data/a.csv"
    done = run(client_environment, EXAMPLES / "curl.sh", a, a)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.count("/problems/") == 1


def test_semantic_search(example):
    printed, data = example("semantic_search")
    *hits, recall = printed.splitlines()
    exact = data["questions"].astype(float) @ data["notes"].astype(float).T
    words = ["heartbeat", "sleep", "ankle", "rash", "vision", "tooth"]
    for hit, scores, word in zip(hits, exact, words, strict=True):
        score, note = re.search(r"(\d\.\d+)  (.*)", hit).groups()
        assert word in note
        assert [float(score), scores[data["NOTES"].index(note)]] == pytest.approx(
            [scores.max()] * 2, abs=3e-4
        )
    assert float(recall.split()[-1]) >= 0.95


def test_private_inference(example):
    printed, data = example("private_inference")
    right = np.sum(data["network"].predict(data["images"]) == data["labels"])
    assert right > 420
    assert printed.splitlines() == [
        "3 layers on 2 trust domains",
        "450 of 450 predictions are the same as scikit-learn's",
        f"{right} are right",
    ]


def test_conjugate_gradients(example):
    queries, difference = example("conjugate_gradients")[0].splitlines()
    assert int(queries.split()[2]) > 10
    assert float(difference.split()[-1]) < 1e-7


def test_least_squares(example):
    printed, data = example("least_squares")
    fitted = [float(number) for number in re.findall(r"fitted +(\S+)", printed)]
    assert fitted == pytest.approx(np.linalg.lstsq(*data["records"]())[0], abs=1e-8)


def test_python_workers_serve_a_whole_job(keep):
    source = EXAMPLES / "worker.py"
    assert len(source.read_text().splitlines()) <= 60
    api, domains = keep(Coordinator()).api, {"north", "south", "west"}
    workers = []
    try:
        for domain in domains:
            url = f"http://127.0.0.1:{(port := unused_port())}"
            workers.append(subprocess.Popen([sys.executable, source, str(port)]))
            until(lambda url=url: requests.get(url + "/healthz", timeout=5).ok, "the worker listens")
            api.register(url, domain)
        random = np.random.default_rng(2)
        a, b = random.integers(-(2**28), 2**28, (17, 31)), random.integers(-(2**28), 2**28, (31, 9))
        job = api.submit(a_id=api.upload(a), b_id=api.upload(b), t=1, timeout_seconds=120)
        assert np.array_equal(api.product(job), a @ b)
        outcomes = {share["domain"]: share["outcome"] for share in api.wait(job)["shares"]}
        assert outcomes == dict.fromkeys(domains, "used")
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
