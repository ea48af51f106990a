"""Peers that run as programs of their own, from `peers/`."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from harness import Array, unused_port
from products import PRIME, check, random
from report import Figures
from rig import pool, residues, share, worker

PEERS = Path(__file__).resolve().parent / "peers"


def peer(commands: list[list[str]], a: Array, b: Array, modulus: int | None = None) -> float:
    """Starts the commands together. The first writes the product, and prints its seconds last."""
    with tempfile.TemporaryDirectory() as home, ExitStack() as stack:
        a.astype(np.int64).tofile(f"{home}/a")
        b.astype(np.int64).tofile(f"{home}/b")
        parties = []
        for command in commands:
            parties.append(stack.enter_context(subprocess.Popen(command, cwd=home, stdout=subprocess.PIPE)))
            stack.callback(parties[-1].kill)
        printed, _ = parties[0].communicate(timeout=600)
        if parties[0].returncode:
            raise subprocess.CalledProcessError(parties[0].returncode, commands[0], printed)
        check(a, b, np.fromfile(f"{home}/product", np.int64).reshape(a.shape), modulus)
        return float(printed.split()[-1])


def fflas() -> None:
    """One worker beside FFLAS-FFPACK, compiled for this processor."""
    n = 2000
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", "fflas-ffpack"], text=True).split()
    with tempfile.TemporaryDirectory() as build, worker() as one:
        program = f"{build}/fflas"
        subprocess.check_call(["g++", "-O3", "-march=native", PEERS / "fflas.cpp", "-o", program, *flags])
        theirs = peer([[program, str(n), str(PRIME)]], residues(n, n), residues(n, n), PRIME)
        Figures().ratio(
            f"FFLAS-FFPACK `fgemm` over one worker thread, n = {n}", theirs, share(one, n).all_workers
        )


def mpc() -> None:
    """Whole jobs beside SPU and MPyC: three parties each, T = 1, by the clock."""
    figures = Figures()
    with pool(3) as three:
        n = 2048
        a, b = random.integers(1 - 2**25, 2**25, (2, n, n), dtype=np.int32)
        theirs = peer([[os.environ["SPU_PYTHON"], str(PEERS / "aby3/simulate.py"), str(n)]], a, b)
        ours = min(three.whole_job(a, b, t=1, bits=25).cost.wall for _ in range(3))
        figures.ratio(f"SPU's ABY3 simulator over sdmm, 25-bit integers, n = {n}", theirs, ours, least=6)

        n = 512
        a, b = residues(n, n), residues(n, n)
        party = [sys.executable, str(PEERS / "shamir.py"), str(n), str(PRIME), "--no-log", "-T1"]
        party += [f"-P127.0.0.1:{unused_port()}" for _ in range(3)]
        theirs = peer([[*party, f"-I{index}"] for index in range(3)], a, b, PRIME)
        ours = min(three.whole_job(a, b, t=1, modulus=PRIME).cost.wall for _ in range(3))
        figures.ratio(f"MPyC over sdmm, 30-bit prime, n = {n}", theirs, ours, least=100)
