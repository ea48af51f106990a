"""Each example runs as its README says, and its answer is checked against one found another way."""

import io
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import requests
from harness import ADMIN_KEY, ROOT, Api, Coordinator, until, unused_port

import sdmm

EXAMPLES = ROOT / "examples"


def run(environment, *command):
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def output(environment, *command):
    done = run(environment, *command)
    assert done.returncode == 0, done.stderr
    return done.stdout


def read_csv(source):
    return np.loadtxt(source, delimiter=",", dtype=np.int64)


def data_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


@pytest.fixture
def example(client_environment):
    """Runs one on the Python package, which must tidy up. Gives what it printed."""

    def run_example(name, *arguments):
        source = EXAMPLES / f"{name}.py"
        done = run(
            client_environment | {"PYTHONPATH": str(ROOT / "python")}, sys.executable, source, *arguments
        )
        assert (done.returncode, done.stderr) == (0, "")
        api = Api(client_environment["SDMM_SERVER"], client_environment["SDMM_API_KEY"])
        assert api.call("GET", "/v1/hosted").json()["hosted"] == []
        return done.stdout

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
    printed = example("semantic_search", "50")
    assert printed.startswith("Among 2354 definitions")
    differences = [float(number) for number in re.findall(r"FAISS.*: (\S+)", printed)]
    assert len(differences) == 3 and max(differences) < 1e-3
    hits = re.findall(r"\d\.\d{3}  (.*)", printed)
    anywhere, among_verbs, after_removal = hits[:4], hits[4:8], hits[8:]
    assert "bird" in anywhere[0] and all("(verb)" in hit for hit in among_verbs)
    assert len(after_removal) == 4 and not set(anywhere) & set(after_removal)


def test_pca_and_ridge(example):
    queries, *comparisons = example("pca_and_ridge").splitlines()
    assert int(queries.split()[0]) > 20
    assert [float(line.split()[-1]) < 1e-9 for line in comparisons] == [True] * 3


def test_private_inference(example):
    printed, data = example("private_inference"), data_of("private_inference")
    right = np.sum(data["network"].predict(data["images"]) == data["labels"])
    assert right > 420
    assert printed.splitlines() == [
        "3 layers on 2 trust domains",
        "450 of 450 predictions are the same as scikit-learn's",
        f"{right} are right",
    ]


def test_conjugate_gradients(example):
    queries, difference = example("conjugate_gradients").splitlines()
    assert int(queries.split()[2]) > 10
    assert float(difference.split()[-1]) < 1e-7


def test_least_squares(example):
    printed, data = example("least_squares"), data_of("least_squares")
    fitted = [float(number) for number in re.findall(r"fitted +(\S+)", printed)]
    assert fitted == pytest.approx(np.linalg.lstsq(*data["records"]())[0], abs=1e-8)


def check_stacks(worker):
    def words(*numbers):
        return np.array(numbers, "<u4").tobytes()

    def ask(path, body):
        reply = requests.post(f"{worker}/v1/{path}", body, timeout=60)
        return np.frombuffer(reply.content, "<u4").tolist() if reply.ok else reply.status_code

    requests.put(f"{worker}/v1/shares/a", words(101, 1, 2, 1, 2), timeout=60)
    requests.put(f"{worker}/v1/shares/bcd", words(101, 2, 2, 3, 4, 5, 6), timeout=60)
    names = words(5) + b"bcd\na\0\0\0"
    assert ask("stacks/multiply", words(101, 2, 1) + names + words(1, 20)) == [83, 24, 41]
    assert ask("stacks/multiply-transposed", words(101, 3, 1) + names + words(1, 0, 10)) == [13, 24]
    assert ask("shares/a/multiply", words(101, 2, 1, 1, 20)) == [41]
    assert ask("stacks/multiply", words(103, 2, 1) + names + words(1, 20)) == 422
    assert ask("stacks/multiply-transposed", words(101, 2, 1) + names + words(1, 20)) == 422
    assert ask("stacks/multiply", words(101, 2, 1, 3) + b"a\nz\0" + words(1, 20)) == 404


def test_python_workers_serve_a_job_and_a_transposable_matrix(keep):
    source = EXAMPLES / "worker.py"
    assert len(source.read_text().splitlines()) <= 70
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

        with sdmm.connect(api.url, ADMIN_KEY) as pool:
            hosted = pool.host(a, bits=29, transposable=True)
            assert np.array_equal(hosted @ b, a @ b)
            assert np.array_equal(hosted.T @ a, a.T @ a)
        check_stacks(url)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
