"""The schema's bounds, and each key's quota and rate."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from harness import ROOT, Api, Coordinator, Postgres, Sdmm, until
from outside import command, npy
from pools import coordinator_on

DOCUMENT = json.loads((ROOT / "openapi/openapi.json").read_text())
# For each keyword that sets a bound: a value that is `by` past it, or on it.
PAST = {
    "minimum": lambda bound, by: bound - by,
    "maximum": lambda bound, by: bound + by,
    "exclusiveMinimum": lambda bound, by: bound + 1 - by,
    "exclusiveMaximum": lambda bound, by: bound - 1 + by,
    "minLength": lambda bound, by: "a" * (bound - by),
    "maxLength": lambda bound, by: "a" * (bound + by),
    "minItems": lambda bound, by: [1] * (bound - by),
    "maxItems": lambda bound, by: [1] * (bound + by),
    "pattern": lambda _, by: "?" if by else "point",
    "enum": lambda values, by: "none-of-them" if by else values[0],
}


def resolve(schema):
    return DOCUMENT["components"]["schemas"][schema["$ref"].split("/")[-1]] if "$ref" in schema else schema


def values(schema, by):
    """A label and a value for each bound of the schema, or of anything in it."""
    schema = resolve(schema)
    for keyword in sorted(PAST.keys() & schema.keys()):
        value = PAST[keyword](schema[keyword], by)
        has_strings = keyword.endswith("Items") and resolve(schema["items"]).get("type") == "string"
        yield keyword, ["a"] * len(value) if has_strings else value
    for label, item in values(schema["items"], by) if "items" in schema else ():
        yield f"items.{label}", [item] * schema.get("minItems", 1)
    for name, field in schema.get("properties", {}).items():
        example = schema.get("example") or {n: f.get("example") for n, f in schema["properties"].items()}
        # An operand comes inline or by its id.
        rest = {other: value for other, value in example.items() if f"{other}_id" != name}
        for label, value in values(field, by):
            yield f"{name}.{label}", rest | {name: value}


def requests_past_bounds(by):
    for path, item in DOCUMENT["paths"].items():
        for method, operation in item.items():
            content = operation.get("requestBody", {}).get("content", {})
            body = content.get("application/json", {}).get("schema")
            plain = {"json": resolve(body).get("example")} if body else {"data": "1\n" if content else None}
            cases = [(label, {"json": value}) for label, value in values(body or {}, by)]
            for parameter in operation.get("parameters", []):
                name, place = parameter["name"], {"query": "params", "header": "headers"}.get(parameter["in"])
                for label, value in values(parameter["schema"], by) if place else ():
                    cases.append((f"{name}.{label}", plain | {place: {name: str(value)}}))
            for label, options in cases:
                target = {"method": method, "url": path.replace("{id}", "none").replace("{change}", "1")}
                yield f"{operation['operationId']}.{label}", target | options


BAD = dict(requests_past_bounds(1))
ON_THE_BOUND = dict(requests_past_bounds(0))


@pytest.fixture(scope="module")
def roomy():
    """Its own limits are out of the way, so that only the schema's can refuse."""
    with Coordinator("--local-workers=3", "--max-t=999", "--max-s=999") as server:
        yield server.api


@pytest.fixture(scope="module")
def worker():
    with Sdmm("worker") as worker:
        yield worker


@pytest.mark.parametrize("label", BAD)
def test_every_bound_in_the_schema_is_enforced(roomy, worker, label):
    def send(request):
        # A registered URL is called, so an example's gives way to a worker of ours.
        if "://" in (request.get("json") or {}).get("url", ""):
            request = request | {"json": request["json"] | {"url": worker.url}}
        return roomy.session.request(**request | {"url": roomy.url + request["url"]})

    refusal, control = send(BAD[label]), send(ON_THE_BOUND[label])
    assert refusal.status_code == 422, refusal.text
    assert re.search(rf"\b{label.split('.')[1]}\b", refusal.json()["detail"])
    # The request may have other faults, but those would refuse the control as well.
    assert refusal.text != control.text


def test_a_field_may_reach_its_bound(roomy):
    polynomial = [1, 1, 1] + [0] * 62
    job = roomy.submit(a=[[2]], b=[[3]], modulus=2, field_polynomial=polynomial, timeout_seconds=2592000)
    assert roomy.product(job) == [[1]]


def client(server, name):
    return Api(
        server.url, server.api.call("POST", "/v1/keys", json={"name": name, "role": "client"}).json()["key"]
    )


def stored(server, name):
    keys = server.api.call("GET", "/v1/keys").json()["keys"]
    return next(key["stored_bytes"] for key in keys if key["name"] == name)


def outcome(api, path, **options):
    reply = api.session.post(api.url + path, **options)
    return "accepted" if reply.ok else reply.json()["type"].split("/")[-1]


@pytest.fixture(params=["sqlite", "postgres"])
def with_quota(request, keep, tmp_path):
    database = keep(Postgres()).url if request.param == "postgres" else ""
    return keep(coordinator_on(database, tmp_path, "--max-stored-bytes-per-key=1000000"))


def test_a_quota_counts_uploads_inputs_and_results(with_quota, keep):
    worker = keep(Sdmm("worker"))
    with_quota.api.register(worker.url, "only")
    ann, bob = client(with_quota, "ann"), client(with_quota, "bob")
    outer = {"a": [[1]] * 300, "b_id": ann.upload(np.ones((1, 300), np.int16)), "t": 0}
    again = {"Idempotency-Key": "first"}
    assert stored(with_quota, "ann") == 600

    # A job that waits has room set aside for its product.
    worker.kill()
    job = ann.call("POST", "/v1/jobs", json=outer, headers=again).json()["id"]
    assert stored(with_quota, "ann") == 600 + 2400 + 720_000
    assert outcome(ann, "/v1/jobs", json=outer) == "quota-exceeded"
    assert outcome(ann, "/v1/jobs", json=outer, headers=again) == "accepted"
    worker.start()
    assert ann.wait(job)["status"] == "succeeded" and stored(with_quota, "ann") == 600 + 720_000
    assert b"703.71 KiB" in command(with_quota.url, "keys").stdout

    large = npy(np.ones((200, 200)))
    assert outcome(ann, "/v1/matrices", data=large) == "quota-exceeded"
    assert outcome(bob, "/v1/matrices", data=large) == "accepted"
    with_quota.api.upload(np.ones((400, 400)))
    ann.call("DELETE", f"/v1/jobs/{job}")
    assert outcome(ann, "/v1/matrices", data=large) == "accepted"


@pytest.mark.parametrize("size", [300_000, 12_000])
def test_requests_that_come_together_stay_within_the_quota(with_quota, size):
    ann, file = client(with_quota, "ann"), npy(np.ones((1, size), np.uint8))
    key = ann.session.headers["Authorization"].split()[1]
    with ThreadPoolExecutor(16) as clients:
        outcomes = clients.map(lambda _: outcome(Api(ann.url, key), "/v1/matrices", data=file), range(100))
        assert set(outcomes) == {"accepted", "quota-exceeded"}
    until(lambda: outcome(ann, "/v1/matrices", data=file) == "quota-exceeded", "the quota is full")
    assert stored(with_quota, "ann") == 1_000_000 // size * size


def test_a_rate_holds_one_key_and_the_command_waits_it_out(keep, tmp_path):
    server = keep(Coordinator("--local-workers=3", "--max-requests-per-second=2"))
    ann, bob = client(server, "ann"), client(server, "bob")
    assert all(server.api.call("GET", "/v1/jobs").ok for _ in range(20))
    refused = next(reply for _ in range(200) if not (reply := ann.session.get(f"{ann.url}/v1/jobs")).ok)
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
    assert refused.json()["type"].endswith("rate-limited") and bob.call("GET", "/v1/jobs").ok

    (file := tmp_path / "x.csv").write_text("3\n")
    ran = command(server.url, "multiply", file, file, key=ann.session.headers["Authorization"].split()[1])
    assert (ran.returncode, ran.stdout) == (0, b"9\n"), ran.stderr
    assert stored(server, "ann") == 8
