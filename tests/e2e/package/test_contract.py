"""Every request that the package makes, and every field that it reads, is in the OpenAPI document."""

import ast
import inspect
import json
import re
import tomllib
import typing
from contextlib import suppress
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest
from harness import ROOT
from jsonschema import Draft202012Validator

import sdmm
from sdmm import _connection

SPEC = json.loads((ROOT / "openapi/openapi.json").read_text())
SCHEMAS = SPEC["components"]["schemas"]
SOURCES = {path.name: path.read_text() for path in (ROOT / "python/sdmm").glob("*.py")}
HTTP_HEADERS = {"host", "accept", "accept-encoding", "connection", "user-agent", "authorization"}
HTTP_HEADERS |= {"content-length", "content-type"}


def resolve(part):
    while "$ref" in part:
        *_, kind, name = part["$ref"].split("/")
        part = SPEC["components"][kind][name]
    return part


def validate(value, schema):
    Draft202012Validator(schema | {"components": SPEC["components"]}).validate(value)


def operation_of(exchange):
    route = re.sub(r"/(mat|job|hst)_\w+", "/{id}", urlsplit(exchange.target).path)
    route = re.sub(r"/changes/\d+", "/changes/{change}", route)
    return SPEC["paths"][route][exchange.method.lower()]


def check_request(exchange):
    operation = operation_of(exchange)
    parameters = {(one["in"], one["name"].lower()): one["schema"] for one in operation.get("parameters", [])}
    for name, text in parse_qsl(urlsplit(exchange.target).query):
        schema = parameters["query", name]
        validate(text if resolve(schema)["type"] == "string" else json.loads(text), schema)
        assert name != "wait" or float(text) <= 30
    for name, text in exchange.headers.items():
        if name.lower() not in HTTP_HEADERS:
            validate(text, parameters["header", name.lower()])
    assert ("Idempotency-Key" in exchange.headers) == (("header", "idempotency-key") in parameters)
    assert bool(exchange.body) == ("requestBody" in operation)
    if exchange.body:
        media_type = exchange.headers["Content-Type"]
        schema = operation["requestBody"]["content"][media_type]["schema"]
        if media_type == "application/json":
            validate(json.loads(exchange.body), schema)


class Watched(dict):
    """An object of a reply. `[]` may read only what its schema requires, and `get` only what it has."""

    read = set()

    def __init__(self, fields, schema):
        super().__init__(fields)
        choices = [resolve(choice) for choice in schema.get("oneOf", [schema])]
        (self.schema,) = [choice for choice in choices if set(choice["required"]) <= fields.keys()]

    def __getitem__(self, name):
        assert name in self.schema["required"], f"{name} may be absent"
        return self.get(name)

    def get(self, name):
        self.read.add(name)
        return watch(super().get(name), self.schema["properties"][name])


def watch(value, schema):
    schema = resolve(schema)
    if isinstance(value, list):
        return [watch(item, schema["items"]) for item in value]
    return Watched(value, schema) if isinstance(value, dict) else value


def use_everything(pool):
    a = np.arange(12.0).reshape(4, 3)
    wide = [[2**63 - 1, 2**63 - 1]]
    pool.run(a, a.T, t=1, s=1, scheme="mp", partition=(1, 1, 1), precision="half", timeout_seconds=99)
    pool.multiply(wide, wide[0])
    pool.multiply([3], [5], modulus=2, field_polynomial=[1, 1, 0, 1])
    with suppress(sdmm.Error):
        pool.multiply([1], [1], t=9)
    hosted = pool.hosted(pool.host(a, name="a", public="b", bits=20).id)
    hosted.append(a)
    hosted.write(1, a)
    hosted.refresh()
    hosted.query(a.T)
    hosted.top(a.T, 2)
    pool.multiply(hosted, a.T)
    hosted.describe()
    pool.host(wide) @ wide[0]
    index = pool.host(a[:0], transposable=True, metric="l2")
    index.remove(index.append(a)[:1])
    index.search(a, 2, among=[1, 2])
    index.T @ a
    for found in pool.list_hosted():
        found.delete()


def names_read_in_the_source():
    """The constants in `x["name"]` and `x.get("name")`, wherever x may be a reply."""
    names = set()
    for node in (node for source in SOURCES.values() for node in ast.walk(ast.parse(source))):
        match node:
            case ast.Subscript(owner, ast.Constant(str(name)), ast.Load()):
                pass
            case ast.Call(ast.Attribute(owner, "get"), [ast.Constant(str(name)), *_]):
                pass
            case _:
                continue
        if ast.unparse(owner) not in ("os.environ", "reply.headers", "fields", "frame.f_globals"):
            names.add(name)
    return names


@pytest.mark.filterwarnings("ignore::sdmm.ServerWarning")
def test_requests_and_the_fields_read_are_the_documents(connect, relay, monkeypatch):
    def loads(body):
        exchange = relay.exchanges[-1]
        reply = resolve(operation_of(exchange)["responses"][str(exchange.reply.status)])
        schema = reply["content"][dict(exchange.reply.headers)["content-type"]]["schema"]
        validate(json.loads(body), schema)
        return watch(json.loads(body), schema)

    def ask_for_an_unknown_change(forward):
        """The package then follows the change as it does on an older coordinator."""
        exchange = relay.exchanges[-1]
        exchange.target = re.sub(r"/changes/\d+", "/changes/999", exchange.target)
        return forward()

    relay.spoil("/changes/", ask_for_an_unknown_change)
    monkeypatch.setattr(_connection, "json", SimpleNamespace(loads=loads))
    use_everything(connect(piece_bytes=64))
    for exchange in relay.exchanges:
        check_request(exchange)

    # So that nothing escapes the checks by not being run.
    assert names_read_in_the_source() == Watched.read
    assert {operation_of(exchange)["operationId"] for exchange in relay.exchanges} == {
        *("upload_matrix", "delete_matrix", "submit_job", "get_job", "get_result", "download_result"),
        *("delete_job", "host_matrix", "get_hosted", "list_hosted", "multiply_hosted", "write_rows"),
        *("search_hosted", "remove_rows", "refresh_hosted", "delete_hosted", "get_change"),
    }


def test_the_headers_read_are_the_documents():
    documented = SPEC["paths"]["/v1/hosted/{id}/multiply"]["post"]["responses"]["200"]["headers"]
    assert set(re.findall(r'"(X-[\w-]+)"', "".join(SOURCES.values()))) == documented.keys()


@pytest.mark.parametrize(
    ("settings", "schema"), [(sdmm.JobSettings, "JobRequest"), (sdmm.HostSettings, "HostRequest")]
)
def test_the_keywords_are_the_documents_fields(settings, schema):
    fields = SCHEMAS[schema]["properties"]
    hints = typing.get_type_hints(settings)
    assert hints.keys() == fields.keys() - {"a", "a_id", "b", "b_id", "cols", "dtype"}
    for name in hints.keys() & {"precision", "public", "metric"}:
        assert list(typing.get_args(typing.get_args(hints[name])[0])) == resolve(fields[name])["enum"]


def test_everything_public_has_a_docstring():
    public = [getattr(sdmm, name) for name in sdmm.__all__]
    members = [member for owner in public for name, member in vars(owner).items() if name[0] != "_"]
    members = [member for member in members if inspect.isfunction(member) or isinstance(member, property)]
    assert [thing for thing in public + members if not thing.__doc__] == []
    assert "add no privacy" in sdmm.local.__doc__


def test_the_package_is_the_same_with_the_binary_and_without():
    crate, with_binary, without = (
        tomllib.loads((ROOT / path).read_text())
        for path in ("Cargo.toml", "pyproject.toml", "python/pyproject.toml")
    )
    project = with_binary["project"] | {"version": crate["package"]["version"]}
    assert without["project"].items() <= project.items()


def run_program_of(page):
    """The variables that it leaves."""
    (program,) = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)
    exec(program, made := {})
    return made


def test_the_readmes_search_runs():
    made = run_program_of("README.md")
    scores = made["embeddings"] @ made["embeddings"][42]
    assert made["rows"].tolist() == np.argsort(-scores)[:5].tolist()


def test_the_manuals_program_runs():
    made = run_program_of("docs/python.md")
    a = made["a"]
    np.testing.assert_allclose(made["gram"], a.T @ a, atol=1e-9)
    np.testing.assert_allclose(made["scores"], a @ a[7], atol=1e-9)
    np.testing.assert_allclose(made["back"], a.T @ a @ a[7], atol=1e-9)
    cosines = a[:100] @ a[7] / np.linalg.norm(a[:100], axis=1)
    assert made["rows"].tolist() == np.argsort(-cosines)[1:6].tolist()
