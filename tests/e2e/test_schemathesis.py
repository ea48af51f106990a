"""Requests generated from the OpenAPI document get no server error, and only the replies it describes."""

import os
import subprocess
from pathlib import Path

from harness import ADMIN_KEY, Coordinator

HERE = Path(__file__).parent


def test_the_service_keeps_to_its_document(keep, tmp_path):
    server = keep(Coordinator("--local-workers", "4"))
    command = ["schemathesis", "--config-file", HERE / "schemathesis.toml", "run", "--checks=all"]
    command += ["--header", f"Authorization: Bearer {ADMIN_KEY}", f"{server.url}/openapi.json"]
    variables = {"SCHEMATHESIS_HOOKS": str(HERE / "schemathesis_hooks.py"), "no_proxy": "127.0.0.1"}
    assert subprocess.run(command, cwd=tmp_path, env=os.environ | variables, timeout=900).returncode == 0

    # A run that was refused throughout would pass too.
    metrics = server.api.call("GET", "/metrics").text
    successes = {"/v1/jobs": 202, "/v1/matrices": 201, "/v1/keys": 201, "/v1/hosted": 202}
    successes |= {
        "/v1/hosted/{id}/multiply": 200,
        "/v1/hosted/{id}/rows": 202,
        "/v1/hosted/{id}/removals": 202,
        "/v1/hosted/{id}/search": 200,
        "/v1/hosted/{id}/refresh": 202,
    }
    for route, status in successes.items():
        assert f'route="{route}",status="{status}"' in metrics
    assert "internal error" not in server.log.read_text()
