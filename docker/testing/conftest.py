"""The Compose stack, under a name and on ports of its own."""

import json
import os
import secrets
import shutil
import subprocess

import pytest
from harness import BINARY, ROOT, Api, until, unused_port
from pools import healthy_domains

# The first comes from requirements.txt, and is the program that `docker compose` runs.
COMPOSES = {"current": "docker-compose", "debian": "/usr/bin/docker-compose"}


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout.strip()


class Stack:
    def __init__(self, program, clone):
        self.program, self.folder, self.name = program, clone / "docker", f"sdmm-test-{secrets.token_hex(4)}"
        self.image = f"{self.name}:latest"
        self.ports = {"coordinator": unused_port(), "coordinator-2": unused_port()}
        self.env = os.environ | {
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_HTTP_TIMEOUT": "300",
            "SDMM_IMAGE": self.image,
            "SDMM_TARGET": "prebuilt",
            "SDMM_PUBLISH": f"127.0.0.1:{self.ports['coordinator']}",
            "SDMM_PUBLISH_2": f"127.0.0.1:{self.ports['coordinator-2']}",
        }

    def compose(self, *arguments):
        return run(self.program, *arguments, cwd=self.folder, env=self.env, stdin=subprocess.DEVNULL)

    def container(self, service):
        labels = (f"project={self.name}", f"service={service}")
        return self.docker("ps", "-aq", *(f"--filter=label=com.docker.compose.{label}" for label in labels))

    @staticmethod
    def docker(*arguments):
        return run("docker", *arguments)

    def inspect(self, container):
        return json.loads(self.docker("inspect", container))[0]

    def print_logs(self):
        print(self.compose("--profile", "ha", "logs", "--tail=20"))

    def fetch_credentials(self):
        self.key = self.compose("exec", "-T", "coordinator", "cat", "/secrets/admin/api.key")
        certificate = self.compose("exec", "-T", "coordinator", "cat", "/secrets/admin/ca.crt")
        (self.folder / "ca.crt").write_text(certificate)

    def api(self, service="coordinator"):
        api = Api(f"https://127.0.0.1:{self.ports[service]}", self.key)
        api.session.verify = str(self.folder / "ca.crt")
        return api

    def wait_for_pool(self, domains="abcdef", coordinators=("coordinator", "coordinator-2")):
        for api in map(self.api, coordinators):
            until(lambda api=api: healthy_domains(api) == list(domains), f"the pool is {domains}", 180)


@pytest.fixture(scope="module", params=COMPOSES)
def stack(request, tmp_path_factory):
    """Started as the manual says, in a copy that can take the binary."""
    clone = tmp_path_factory.mktemp("clone")
    for folder in ("docker", "examples/data"):
        shutil.copytree(ROOT / folder, clone / folder)
    shutil.copy(ROOT / ".dockerignore", clone)
    shutil.copy(BINARY, clone / "docker/sdmm")
    stack = Stack(COMPOSES[request.param], clone)
    try:
        stack.compose("--profile", "ha", "up", "-d")
        stack.fetch_credentials()
        stack.wait_for_pool()
        yield stack
    except Exception:
        stack.print_logs()
        raise
    finally:
        stack.compose("--profile", "ha", "--profile", "client", "down", "--volumes", "--timeout", "0")
        subprocess.run(["docker", "image", "rm", stack.image], stdout=subprocess.DEVNULL)
        shutil.rmtree(clone)


@pytest.fixture(autouse=True)
def logs_of_a_failure(request, stack):
    failures = request.session.testsfailed
    yield
    if request.session.testsfailed > failures:
        stack.print_logs()
