"""The Kustomize bases: rendered and validated, with no cluster."""

import os
import re
import subprocess
from ipaddress import ip_address, ip_network

import pytest
import yaml
from harness import BINARY, ROOT

BASES = sorted(path.parent for path in (ROOT / "docker/kubernetes").glob("*/kustomization.yaml"))


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture(scope="module", params=BASES, ids=lambda base: base.name)
def rendered(request):
    ran = subprocess.run(["kubectl", "kustomize", request.param], capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (0, "")
    return ran.stdout


@pytest.fixture
def kinds(rendered):
    return {resource["kind"]: resource for resource in yaml.safe_load_all(rendered)}


@pytest.fixture
def workload(kinds):
    (workload,) = (kinds[kind] for kind in ("Deployment", "StatefulSet") if kind in kinds)
    return workload


def test_every_resource_is_valid(rendered, kinds, tmp_path):
    (tmp_path / "all.yaml").write_text(rendered)
    command = ["kubernetes-validate", "--strict", tmp_path / "all.yaml"]
    ran = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    # It exits with 0 after a warning, such as that it has no schema for a resource.
    assert [line.split()[0] for line in ran.stdout.splitlines()] == ["INFO"] * len(kinds), ran.stdout
    assert ran.returncode == 0


def test_everything_selects_the_pods(kinds, workload):
    labels = workload["spec"]["template"]["metadata"]["labels"]
    assert workload["spec"]["selector"]["matchLabels"] == labels
    assert kinds["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"] == labels
    assert kinds["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"] == labels
    assert "Service" not in kinds or kinds["Service"]["spec"]["selector"] == labels
    if workload["kind"] == "Deployment":
        scaled = kinds["HorizontalPodAutoscaler"]["spec"]["scaleTargetRef"]
        assert scaled["name"] == workload["metadata"]["name"]
    else:
        assert "HorizontalPodAutoscaler" not in kinds
        if "SDMM_OUTBOUND" not in kinds["ConfigMap"]["data"]:
            assert workload["spec"]["serviceName"] == kinds["Service"]["metadata"]["name"]


def test_only_pods_that_do_not_dial_out_can_be_reached(kinds, workload):
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    policy, dials_out = kinds["NetworkPolicy"]["spec"], "SDMM_OUTBOUND" in kinds["ConfigMap"]["data"]
    probes = [container[f"{kind}Probe"] for kind in ("startup", "liveness", "readiness")]
    ways_in = ["ingress" in policy, "ports" in container, *("httpGet" in probe for probe in probes)]
    assert "Ingress" in policy["policyTypes"] and ways_in == [not dials_out] * len(ways_in)
    assert not (dials_out and "Service" in kinds)


def test_shares_are_kept_on_a_claimed_volume_or_not_on_disk(kinds, workload):
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    folder = kinds["ConfigMap"]["data"].get("SDMM_WORKER_DATA_DIR")
    claims = [claim["metadata"]["name"] for claim in workload["spec"].get("volumeClaimTemplates", [])]
    claimed = [mount["mountPath"] for mount in container["volumeMounts"] if mount["name"] in claims]
    assert claimed == ([os.path.dirname(folder)] if folder else [])
    assert container["envFrom"][0]["configMapRef"]["name"] == kinds["ConfigMap"]["metadata"]["name"]


def test_every_setting_exists(kinds, workload):
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    names = [*kinds["ConfigMap"]["data"], *(variable["name"] for variable in container.get("env", []))]
    ours = {name.removesuffix("_FILE") for name in names if name.startswith("SDMM_")}
    assert ours and ours <= set(re.findall(r"SDMM_\w+", output(BINARY, *container["args"], "--help")))


@pytest.mark.parametrize("base", ["coordinator", "worker"])
def test_egress_reaches_pods_and_both_families_but_no_metadata_service(base):
    path = ROOT / "docker/kubernetes" / base / "network-policy.yaml"
    peers = yaml.safe_load(path.read_text())["spec"]["egress"][-1]["to"]
    blocks = [peer["ipBlock"] for peer in peers if "ipBlock" in peer]

    def allows(text):
        def within(cidr):
            return ip_address(text) in ip_network(cidr)

        return any(within(block["cidr"]) and not any(map(within, block["except"])) for block in blocks)

    assert {"namespaceSelector": {}} in peers and allows("192.0.2.1") and allows("2001:db8::1")
    assert not any(map(allows, ["169.254.169.254", "100.100.100.200", "fe80::1", "fd00:ec2::254"]))
