"""Behind nginx, over links that break, and while the coordinator drains."""

import io
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urljoin

import numpy as np
import pytest
import requests
from harness import ADMIN_KEY, Api, Coordinator, unused_port
from outside import Relay, command, manuals_nginx, nginx, npy

COLUMN = np.arange(1000, 1600, dtype=np.int16)[:, None]
OUTER = COLUMN.astype(np.int64) @ COLUMN.T


def outer_product(api, column=COLUMN):
    matrix = api.upload(column)
    return api.wait(api.submit(a_id=matrix, b_id=matrix, transpose_b=True, t=0))["id"]


@pytest.fixture(scope="module")
def server():
    with Coordinator("--local-workers=3") as server:
        yield server


@pytest.fixture(scope="module")
def job(server):
    return outer_product(server.api)


@pytest.fixture
def relay(server, keep):
    return keep(Relay(server.port))


@pytest.fixture
def stock_nginx(relay, keep):
    """The URL of an nginx with all its defaults, and a prefix, in front of the relay."""
    port = unused_port()
    locations = f"location /sdmm/ {{ proxy_pass {relay.url}/; }} location /shut/ {{ return 403; }}"
    keep(nginx(port, f"server {{ listen 127.0.0.1:{port}; {locations} }}"))
    return f"http://127.0.0.1:{port}/sdmm"


def test_the_manuals_nginx_configuration_works(server, keep, tmp_path):
    url, own = keep(manuals_nginx(server.port, tmp_path))

    x = np.random.default_rng(1).integers(-99, 99, (100_000, 3))
    (file := tmp_path / "x.npy").write_bytes(npy(x))
    ran = command(url, "multiply", file, file, "--transpose-a", "--format=npy", "--ca-cert", own)
    assert ran.returncode == 0, ran.stderr
    assert np.array_equal(np.load(io.BytesIO(ran.stdout)), x.T @ x)

    api = Api(url)
    api.session.verify = str(own)
    for path, body in [("/v1/matrices", "1,2\n"), ("/v1/jobs", '{"a": [[1]], "b": [[1]]}')]:
        reply = api.call("POST", path, data=body)
        assert reply.headers["Location"] == f"/sdmm{path}/{reply.json()['id']}"
    assert api.call("GET", "/openapi.json").json()["servers"] == [{"url": "/sdmm"}]


def test_the_viewer_works_under_a_prefix_that_it_is_not_told_of(stock_nginx):
    api = Api(stock_nginx)
    page = api.call("GET", "/docs")
    assert page.url == f"{stock_nginx}/docs/"
    (link,) = re.findall(r'"url": "(.*?)"', api.call("GET", "/docs/swagger-initializer.js").text)
    assert api.session.get(urljoin(page.url, link)).json()["info"]["title"] == "sdmm"


def test_a_proxys_refusal_is_named(stock_nginx, tmp_path):
    (file := tmp_path / "x.npy").write_bytes(npy(OUTER))
    ran = command(stock_nginx, "multiply", file, file)
    assert ran.returncode == 3 and b"client_max_body_size" in ran.stderr, ran.stderr
    ran = command(stock_nginx.replace("/sdmm", "/shut"), "jobs")
    assert ran.returncode == 4 and b"proxy" in ran.stderr, ran.stderr


@pytest.mark.parametrize("route", ["result", "download"])
@pytest.mark.parametrize("format_", ["npy", "csv", "json", "mtx"])
def test_a_product_has_a_length_over_http_1_0(server, job, route, format_):
    with socket.create_connection(("127.0.0.1", server.port)) as link:
        request = f"GET /v1/jobs/{job}/{route}?format={format_} HTTP/1.0\r\n"
        link.sendall(f"{request}Authorization: Bearer {ADMIN_KEY}\r\n\r\n".encode())
        head, body = link.makefile("rb").read().split(b"\r\n\r\n", 1)
    assert len(body) > 2**20 and f"content-length: {len(body)}".encode() in head.split(b"\r\n")


def test_any_client_notices_a_cut_behind_nginx(stock_nginx, relay, job):
    relay.cut_next(1, after=500_000)
    with pytest.raises(requests.exceptions.ChunkedEncodingError, match="IncompleteRead"):
        Api(stock_nginx).call("GET", f"/v1/jobs/{job}/result?format=csv")


@pytest.mark.parametrize("hides_length", [False, True])
@pytest.mark.parametrize("format_", ["npy", "csv"])
def test_the_command_completes_a_download_that_is_cut(stock_nginx, relay, job, format_, hides_length):
    if hides_length:
        relay.rewrite = lambda data: data.replace(b"content-length:", b"x-hidden:")
    relay.cut_next(2, after=500_000)
    ran = command(stock_nginx, "jobs", "result", job, "--format", format_)
    assert (ran.returncode, relay.cuts_left) == (0, 0) and b"trying again" in ran.stderr, ran.stderr
    file = io.BytesIO(ran.stdout)
    assert np.array_equal(np.load(file) if format_ == "npy" else np.loadtxt(file, delimiter=","), OUTER)


def test_the_command_repeats_an_upload_that_is_cut(relay, tmp_path):
    x = np.arange(200_000)[:, None]
    (file := tmp_path / "x.npy").write_bytes(npy(x))
    relay.cut_next(2, after=500_000)
    ran = command(relay.url, "multiply", file, file, "--transpose-a")
    assert (ran.returncode, relay.cuts_left) == (0, 0), ran.stderr
    assert int(ran.stdout) == (x.T @ x).item()


def test_transfers_get_the_drain_time(keep):
    server = keep(Coordinator("--local-workers=3", "--drain-seconds=60"))
    # Far more than sockets buffer.
    column = np.arange(2000, dtype=np.int16)[:, None]
    download = server.api.call("GET", f"/v1/jobs/{outer_product(server.api, column)}/download", stream=True)

    def rows():
        # Sockets cannot buffer all of this either, so the server has begun to read when it is stopped.
        yield b"1,2,3,4\n" * 2_000_000
        server.process.terminate()
        for _ in range(70):
            time.sleep(0.1)
            yield b"1,2,3,4\n" * 1000

    with ThreadPoolExecutor(1) as threads:
        upload = threads.submit(Api(server.url).call, "POST", "/v1/matrices", data=rows())
        assert upload.result().json()["rows"] == 2_070_000
    assert np.array_equal(np.load(io.BytesIO(download.content)), column.astype(np.int64) @ column.T)
    assert server.process.wait(120) == 0
