"""Each example runs as its README says, and its answer is checked against one found another way."""

import io
import re
import subprocess
import sys

import numpy as np
import pytest
import requests
from harness import ROOT, Coordinator, until, unused_port

EXAMPLES = ROOT / "examples"


def run(environment, *command):
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def output(environment, *command):
    done = run(environment, *command)
    assert done.returncode == 0, done.stderr
    return done.stdout


def read_csv(source):
    return np.loadtxt(source, delimiter=",", dtype=np.int64)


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


def test_numpy_in_and_out(client_environment, tmp_path):
    random = np.random.default_rng(1)
    a, b = random.integers(-(2**28), 2**28, (40, 30)), random.integers(-(2**28), 2**28, (30, 20))
    files = [tmp_path / name for name in ("a.npy", "b.npy", "c.npy")]
    np.save(files[0], a)
    np.save(files[1], b)
    output(client_environment, sys.executable, EXAMPLES / "numpy_product.py", *files)
    assert np.load(files[2]).tolist() == (a.astype(object) @ b.astype(object)).tolist()


def test_least_squares(client_environment, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from least_squares import records

    printed = output(client_environment, sys.executable, EXAMPLES / "least_squares.py")
    fitted = [float(number) for number in re.findall(r"fitted +(\S+)", printed)]
    assert fitted == pytest.approx(np.linalg.lstsq(*records())[0], abs=1e-8)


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
