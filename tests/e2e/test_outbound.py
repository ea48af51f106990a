"""Workers that dial out, through what sites put in their way: nginx, a CONNECT proxy and a firewall."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import pytest
from harness import Api, Coordinator, OutboundWorker, connected, until, unused_port
from outside import certificate, daemon, manuals_nginx, nginx
from pools import random_matrix

# Each share is larger than any buffer on the way.
A, B = random_matrix(1, 1100, 700), random_matrix(2, 700, 3)


def assert_works(api):
    product = api.product(api.submit(a_id=api.upload(A), b_id=api.upload(B)))
    assert np.array_equal(product, A @ B)
    assert np.array_equal(api.query(api.host(A), B), A @ B)


@pytest.fixture
def server(keep):
    return keep(Coordinator("--behind-proxy"))


@pytest.fixture
def front(server, keep, tmp_path):
    """The manual's nginx, with TLS and a prefix: its URL, and the flag that trusts it."""
    url, own = keep(manuals_nginx(server.port, tmp_path))
    return url, f"--ca-cert={own}"


@pytest.fixture
def proxy(keep):
    """The address of a tinyproxy that wants a password."""
    port = unused_port()
    config = f"Port {port}\nListen 127.0.0.1\nLogLevel Critical\nBasicAuth ann open-sesame\n"
    keep(daemon("tinyproxy", port, config, "-d", "-c", "config"))
    return f"127.0.0.1:{port}"


def test_through_a_connect_proxy_and_nginx(server, front, proxy, keep):
    # The second is not to be read. Nothing listens there.
    env = {
        "SDMM_PROXY": f"http://ann:open-sesame@{proxy}",
        "HTTPS_PROXY": f"http://127.0.0.1:{unused_port()}",
    }
    workers = [keep(OutboundWorker(server.api.worker_key(name), *front, env=env)) for name in "abc"]
    until(lambda: connected(server.api) == 3, "all have their tunnels")
    assert_works(server.api)
    for worker in workers:
        sockets = psutil.Process(worker.process.pid).net_connections()
        assert [link.raddr and "{}:{}".format(*link.raddr) for link in sockets] == [proxy] * 2

    workers[0].process.terminate()
    assert workers[0].process.wait(60) == 0 and "open-sesame" not in workers[0].log.read_text()
    assert len(server.api.call("GET", "/v1/workers").json()["workers"]) == 2


def test_each_refusal_on_the_way_is_named(server, front, proxy, keep, tmp_path):
    port, (url, trust) = unused_port(), front
    upgrading = """proxy_http_version 1.1; proxy_set_header X-Forwarded-Proto $scheme;
        proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;"""
    locations = f"""
        location /stock/ {{ proxy_pass {server.url}/; }}
        location /plain/ {{ proxy_pass {server.url}/; {upgrading} }}
        location /shut/ {{ return 403; }}"""
    keep(nginx(port, f"server {{ listen 127.0.0.1:{port}; {locations} }}"))
    for arguments, step in [
        ((url, trust, f"--proxy=http://{proxy}"), "the proxy replied 407"),
        ((url, f"--ca-cert={certificate(tmp_path, 'other')}"), "TLS with 127.0.0.1 failed"),
        ((f"http://127.0.0.1:{port}/shut",), "replied 403 Forbidden to the WebSocket upgrade"),
        ((f"http://127.0.0.1:{port}/stock",), "pass on the Upgrade and Connection headers"),
        ((f"http://127.0.0.1:{port}/plain",), "shares leave only over TLS"),
    ]:
        worker = keep(OutboundWorker(server.api.worker_key("a"), *arguments))
        assert worker.process.wait(60) != 0 and step in worker.log.read_text(), worker.log.read_text()
    assert server.api.call("GET", "/v1/workers").json()["workers"] == []


def test_domains_that_refuse_every_incoming_connection():
    """This file runs again as a program, in namespaces of its own, so the machine's network is untouched."""
    user = [] if os.geteuid() == 0 else ["--map-root-user"]
    env = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin"}
    command = ["unshare", *user, "--net", "--pid", "--mount-proc", "--kill-child", sys.executable, __file__]
    subprocess.run(command, env=env, check=True, timeout=300)


FIREWALL = """
add table inet site
add chain inet site input { type filter hook input priority 0; }
add rule inet site input ct state established accept
add rule inet site input meta l4proto tcp reject with tcp reset
"""


def firewalled_site(number):
    """A network namespace with a cable to this one. Gives the command that enters it, and both addresses."""
    holder = subprocess.Popen(["unshare", "--net", "sleep", "infinity"])
    until(
        lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"), "it is apart"
    )
    enter, near, far = ["nsenter", f"--target={holder.pid}", "--net"], f"10.0.{number}.1", f"10.0.{number}.2"
    here = f"link add site{number} type veth peer name uplink netns {holder.pid}\n"
    here += f"address add {near}/24 dev site{number}\nlink set site{number} up\n"
    there = f"address add {far}/24 dev uplink\nlink set uplink up\n"
    for command, script in [
        (["ip", "-batch", "-"], here),
        ([*enter, "ip", "-batch", "-"], there),
        ([*enter, "nft", "--file=-"], FIREWALL),
    ]:
        subprocess.run(command, input=script, text=True, check=True)
    return enter, near, far


def run_behind_firewalls(keep, folder):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    own = certificate(folder, "sdmm", "IP:127.0.0.1")
    server = Coordinator(f"--tls-cert={own}", f"--tls-key={own.with_suffix('.key')}")
    server.command[server.command.index("--listen") + 1] = f"0.0.0.0:{server.port}"
    api = Api(f"https://127.0.0.1:{keep(server).port}")
    api.session.verify = str(own)
    for number in range(3):
        enter, near, far = firewalled_site(number)
        url, key = f"https://{near}:{server.port}", api.worker_key(f"site-{number}")
        # The port is there to show that it is the firewall which refuses.
        worker = OutboundWorker(key, url, f"--ca-cert={own}", f"--listen={far}:9000")
        worker.command[:0] = enter
        keep(worker)
        until(lambda number=number: connected(api) > number, "it has its tunnels")
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((far, 9000))
    assert_works(api)


if __name__ == "__main__":
    with ExitStack() as held:
        run_behind_firewalls(held.enter_context, Path(held.enter_context(TemporaryDirectory())))
