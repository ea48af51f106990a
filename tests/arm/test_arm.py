"""The aarch64 builds of `scripts/check-arm`, under QEMU, together with this machine's binary."""

import os
import re
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
from harness import Coordinator, Sdmm, until
from pools import healthy_domains, log_lines, random_matrix

# Large enough for the packed kernel, and no multiple of its tile.
A, B = random_matrix(1, 101, 99), random_matrix(2, 99, 75)


def on_arm(server):
    server.command[:1] = ["qemu-aarch64", os.environ["SDMM_ARM_BIN"]]
    return server


def kernel_of(worker):
    return next(line["kernel"] for line in log_lines(worker.log) if line["message"] == "worker is serving")


@pytest.mark.parametrize("emulated", ["worker", "coordinator"])
def test_a_mixed_pool_multiplies_and_hosts(emulated):
    """Three domains leave no answer to spare, so each product needs every worker."""
    with ExitStack() as stack:
        coordinator = Coordinator()
        api = stack.enter_context(on_arm(coordinator) if emulated == "coordinator" else coordinator).api
        for domain in "abc":
            key = api.call("POST", "/v1/keys", json={"name": domain, "role": "worker", "domain": domain})
            env = {"SDMM_API_KEY": key.json()["key"]}
            worker = Sdmm("worker", "--coordinator", coordinator.url, env=env)
            stack.enter_context(on_arm(worker) if (emulated, domain) == ("worker", "a") else worker)
        until(lambda: healthy_domains(api) == list("abc"), "they have enrolled")

        assert np.array_equal(api.product(api.submit(a_id=api.upload(A), b_id=api.upload(B), t=1)), A @ B)
        assert np.array_equal(api.query(api.host(A, t=1, s=0), B[:, :3]), A @ B[:, :3])


@pytest.mark.parametrize(
    ("limit", "kernel"), [(None, "neon"), ("avx2", "neon"), ("neon", "neon"), ("portable", "portable")]
)
def test_a_worker_uses_neon_unless_it_is_ruled_out(limit, kernel):
    with on_arm(Sdmm("worker", *(["--kernel", limit] if limit else []))) as worker:
        assert kernel_of(worker) == kernel


def loops(binary, function):
    """The instructions of each loop, in the functions whose names contain `function`."""
    listing = subprocess.check_output(
        ["aarch64-linux-gnu-objdump", "--disassemble", "--no-show-raw-insn", binary], text=True
    )
    for block in listing.split("\n\n"):
        if function in block.partition("\n")[0]:
            code = {int(at, 16): text for at, text in re.findall(r"^ *(\w+):\t(.*)", block, re.MULTILINE)}
            for end, text in code.items():
                if branch := re.match(r"b\.\w+\t(\w+)", text):
                    yield [code[at] for at in code if int(branch[1], 16) <= at <= end]


def test_the_inner_loop_stays_in_registers_and_rearranges_no_words():
    """An emulator cannot time the kernel, so this shows that the compiler dropped what `neon.rs` expects."""
    leaf_loops = loops(os.environ["SDMM_ARM_TESTS"], "multiply_leaf")
    whole_tiles = [loop for loop in leaf_loops if sum(text.startswith("smlal") for text in loop) == 16]
    inner = min(whole_tiles, key=len)
    print(f"\nThe inner loop takes {len(inner)} instructions for 64 multiply-adds.")
    assert len(inner) <= 64, "\n".join(inner)
    assert not [text for text in inner if re.match(r"st|zip|uzp|bl\b", text)]
