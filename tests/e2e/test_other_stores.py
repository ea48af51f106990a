"""Stores that are not quite S3: moto behind a gateway with their habits, and a stand-in for Azure."""

import re
import socket
import threading
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from email.utils import formatdate
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import numpy as np
import pytest
import requests
from harness import ADMIN_KEY, Coordinator, until
from outside import npy
from pools import STORAGE_KEY, metric, random_matrix, readiness

# It takes three parts.
LARGE = np.ones((33 * 128, 1024), np.int64)


@contextmanager
def serving(answer):
    """The URL of a server on which `answer(request)` gives a status, headers and a body."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def handle_any(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.query = dict(parse_qsl(urlsplit(self.path).query, keep_blank_values=True))
            status, headers, body = answer(self)
            with suppress(ConnectionError):
                self.send_response_only(status)
                for name, value in ({"Content-Length": len(body)} | headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_any

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


class Gateway:
    """Passes each request on to the bucket, unless `refusal` gives a status for it."""

    def __init__(self, bucket):
        self.port = bucket.port
        self.refusal = lambda request: None

    def __call__(self, request):
        if status := self.refusal(request):
            return status, {}, b""
        link = HTTPConnection("127.0.0.1", self.port)
        link.request(request.command, request.path, request.body, dict(request.headers))
        reply = link.getresponse()
        kept = {name: value for name, value in reply.getheaders() if name.lower() != "connection"}
        return reply.status, kept, reply.read()


@pytest.fixture
def gateway(bucket):
    return Gateway(bucket)


@pytest.fixture
def server(bucket, gateway, keep):
    coordinator = bucket.coordinator(STORAGE_KEY, "--storage-timeout-seconds=2")
    coordinator.env["AWS_ENDPOINT"] = keep(serving(gateway))
    return keep(coordinator)


def upload_and_job(api):
    x = random_matrix(1, 4, 4)
    matrix = api.upload(x)
    job = api.submit(a_id=matrix, b=x.tolist())
    assert np.array_equal(api.product(job), x @ x)
    return [f"/v1/matrices/{matrix}", f"/v1/jobs/{job}"]


def test_erasing_needs_no_bulk_delete(bucket, gateway, server):
    gateway.refusal = lambda request: "delete" in request.query and 404
    for path in upload_and_job(server.api):
        server.api.call("DELETE", path)
    until(lambda: not bucket.objects(), "the bucket is empty")


REFUSALS = {
    "no right to delete": lambda request: request.command == "DELETE" and 403,
    "no route to delete": lambda request: request.command == "DELETE" and 404,
    "no bucket": lambda request: 404,
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_an_erasure_that_fails_is_reported_and_finished_later(bucket, gateway, server, cause):
    api = server.api
    paths = upload_and_job(api)
    gateway.refusal = REFUSALS[cause]
    for path in paths * 2:
        with pytest.raises(requests.HTTPError, match=r"503 .*has not deleted"):
            api.call("DELETE", path)
    until(lambda: readiness(api) == 503, "the coordinator is not ready")
    assert bucket.objects()

    gateway.refusal = lambda request: None
    until(lambda: not bucket.objects() and readiness(api) == 200, "the bucket is empty")


def test_a_job_waits_for_a_missing_bucket(gateway, server):
    api, x = server.api, random_matrix(1, 4, 4)
    matrix = api.upload(x)
    refused = []
    gateway.refusal = lambda request: refused.append(request.path) or 404
    job = api.submit(a_id=matrix, b_id=matrix)
    until(lambda: len(refused) > 6 or metric(api, "sdmm_jobs_ended_total"), "the job has tried a few times")
    gateway.refusal = lambda request: None
    assert np.array_equal(api.product(job), x @ x)


def test_parts_are_equal_and_may_take_longer_than_the_timeout(gateway, server):
    sizes = []

    def measure(request):
        if "partNumber" in request.query:
            sizes.append(len(request.body))
            time.sleep(3 if len(sizes) == 1 else 0)

    gateway.refusal = measure
    server.api.upload(LARGE)
    assert len(sizes) == 3 and sizes[0] == sizes[1] > sizes[2]


def test_a_silent_store_is_given_up_on(gateway, server):
    over = threading.Event()
    gateway.refusal = lambda request: over.wait(60) and 500
    with pytest.raises(requests.HTTPError, match=r"503 .*storage"):
        server.api.upload(np.ones((2, 2)))
    over.set()


def test_a_client_that_leaves_takes_its_multipart_upload_along(bucket, gateway, server):
    sending, over = threading.Event(), threading.Event()

    def hold_parts(request):
        if "partNumber" in request.query:
            sending.set()
            over.wait(60)
            return 500

    def open_uploads():
        return bucket.client.list_multipart_uploads(Bucket=bucket.name).get("Uploads", [])

    gateway.refusal, file = hold_parts, npy(LARGE)
    with socket.create_connection(("127.0.0.1", server.port)) as link:
        head = f"POST /v1/matrices HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {ADMIN_KEY}\r\n"
        link.sendall(f"{head}Content-Length: {len(file)}\r\n\r\n".encode() + file)
        assert sending.wait(60) and open_uploads()
    until(lambda: not open_uploads(), "the upload is aborted", 30)
    over.set()


def round_trip(coordinator, count_objects):
    api = coordinator.api
    large, ones = api.upload(LARGE[: 17 * 128]), api.upload(np.ones((1024, 1), np.uint8))
    job = api.submit(a_id=large, b_id=ones, t=0, bits=1)
    assert np.array_equal(api.product(job), np.full((17 * 128, 1), 1024)) and count_objects() == 3
    for path in (f"/v1/jobs/{job}", f"/v1/matrices/{large}", f"/v1/matrices/{ones}"):
        api.call("DELETE", path)
    assert count_objects() == 0 and "cannot" not in coordinator.log.read_text()


def test_google_storage_whose_xml_api_is_s3s(bucket, keep):
    env = {
        "GOOGLE_BEARER_TOKEN": "token",  # or the client would ask a metadata service for one
        "GOOGLE_BASE_URL": bucket.endpoint,
        "SDMM_STORAGE_KEY": STORAGE_KEY,
    }
    coordinator = keep(Coordinator(f"--storage-url=gs://{bucket.name}/pool", "--local-workers=1", env=env))
    round_trip(coordinator, lambda: len(bucket.objects("pool/")))


class Azure:
    """As much of Blob Storage as sdmm uses. It checks no signature."""

    def __init__(self):
        self.blobs, self.blocks = {}, defaultdict(dict)

    def __call__(self, request):
        name, step = unquote(urlsplit(request.path).path), request.query.get("comp")
        headers = {"ETag": '"0"', "Last-Modified": formatdate(usegmt=True)}
        if step == "list":
            return 200, {}, b"<EnumerationResults><Blobs/></EnumerationResults>"
        if step == "batch":
            del self.blobs[unquote(re.search(r"DELETE (\S+)", request.body.decode())[1])]
            part = b"Content-Type: application/http\r\nContent-ID: 0\r\n\r\nHTTP/1.1 202 Accepted\r\n\r\n"
            return 202, {"Content-Type": "multipart/mixed; boundary=b"}, b"--b\r\n" + part + b"--b--\r\n"
        if request.command != "PUT":
            return (200, headers, self.blobs[name]) if name in self.blobs else (404, {}, b"")
        if step == "block":
            self.blocks[name][request.query["blockid"]] = request.body
        elif step == "blocklist":
            order = re.findall(r"<Uncommitted>(.*?)<", request.body.decode())
            self.blobs[name] = b"".join(self.blocks[name][block] for block in order)
        else:
            self.blobs[name] = request.body
        return 201, headers, b""


def test_azure_storage(keep):
    azure = Azure()
    env = {
        "AZURE_STORAGE_ENDPOINT": keep(serving(azure)),
        "AZURE_ALLOW_HTTP": "true",
        "AZURE_STORAGE_ACCOUNT_NAME": "account",
        "AZURE_STORAGE_ACCOUNT_KEY": "a2V5",
        "SDMM_STORAGE_KEY": STORAGE_KEY,
    }
    coordinator = keep(Coordinator("--storage-url=az://container/pool", "--local-workers=1", env=env))
    round_trip(
        coordinator,
        lambda: len(list(filter(re.compile("/container/pool/[^/]+/(mat|job)_").match, azure.blobs))),
    )
