import os
import re
import secrets
from contextlib import ExitStack, contextmanager

import boto3
import pytest
from harness import Coordinator, until, unused_port
from moto.server import ThreadedMotoServer
from pools import STORAGE_KEY


@pytest.fixture
def keep():
    """Holds a context manager open for the rest of the test."""
    with ExitStack() as held:
        yield held.enter_context


@pytest.fixture(scope="module")
def client_environment():
    """The environment of a user with a client key, for a server with six local workers."""
    with Coordinator("--local-workers", "6") as server:
        key = server.api.call("POST", "/v1/keys", json={"name": "tests", "role": "client"}).json()["key"]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("SDMM_")}
        yield inherited | {"SDMM_SERVER": server.url, "SDMM_API_KEY": key, "no_proxy": "127.0.0.1"}


class Bucket:
    """A bucket on a server of its own. Every client gets keys, or it would ask a metadata service."""

    def __init__(self):
        self.port, self.name = unused_port(), f"test{secrets.token_hex(8)}"
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.client = boto3.client(
            "s3", "us-east-1", endpoint_url=self.endpoint, aws_access_key_id="id", aws_secret_access_key="key"
        )

    def start(self):
        self.server = ThreadedMotoServer("127.0.0.1", self.port, verbose=False)
        self.server.start()

    def coordinator(self, keys=STORAGE_KEY, *flags):
        env = {
            "AWS_ENDPOINT": self.endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "id",
            "AWS_SECRET_ACCESS_KEY": "key",
            "SDMM_STORAGE_KEY": keys,
        }
        return Coordinator(f"--storage-url=s3://{self.name}/pool", "--local-workers=3", *flags, env=env)

    def objects(self, part=""):
        listed = self.client.list_objects_v2(Bucket=self.name).get("Contents", [])
        matrices = (entry for entry in listed if not re.search("/probe_|/meta/", entry["Key"]))
        return [entry for entry in matrices if part in entry["Key"]]

    @contextmanager
    def emptied(self):
        """The bucket has lost everything, and gets it back in the end."""
        listed = self.client.list_objects_v2(Bucket=self.name)["Contents"]
        keys = [entry["Key"] for entry in listed if "probe_" not in entry["Key"]]
        bodies = {key: self.client.get_object(Bucket=self.name, Key=key)["Body"].read() for key in keys}
        for key in reversed(keys):
            self.client.delete_object(Bucket=self.name, Key=key)
        yield
        for key in sorted(keys, key=lambda key: "/meta/" in key):
            self.client.put_object(Bucket=self.name, Key=key, Body=bodies[key])

    def path(self, owner):
        """The one object of a matrix or of a finished job."""
        until(lambda: len(self.objects(owner)) == 1, f"{owner} has one object")
        return self.objects(owner)[0]["Key"]

    def read(self, owner):
        return self.client.get_object(Bucket=self.name, Key=self.path(owner))["Body"].read()

    def write(self, owner, data):
        self.client.put_object(Bucket=self.name, Key=self.path(owner), Body=data)


@pytest.fixture
def bucket():
    bucket = Bucket()
    bucket.start()
    bucket.client.create_bucket(Bucket=bucket.name)
    yield bucket
    bucket.server.stop()
