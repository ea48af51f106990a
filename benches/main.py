"""Measures sdmm beside its peers. Exits with 1 if a figure misses its target."""

import argparse
import os
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import codes
import crowd
import files
import headline
import hosted
import links
import outbound
import payoff
import planner
import report
import rivals
import scale
import solvers
from harness import BINARY
from threadpoolctl import threadpool_info

SECTIONS = {
    section.__name__: section
    for section in (
        *(hosted.hosted, hosted.replicas, hosted.ckks, hosted.pieces, crowd.crowd),
        *(headline.kernel, rivals.fflas, headline.job, headline.small, rivals.mpc, files.csv),
        *(payoff.cost, payoff.types, codes.decoders, codes.straggler, planner.planner),
        *(solvers.transpose, solvers.metrics, solvers.solver),
        *(links.links, links.searches),
        *(outbound.outbound, outbound.tunnels),
        *(scale.memory, scale.large, scale.tall),
    )
}


def describe_machine() -> None:
    processor = Path("/proc/cpuinfo").read_text().partition("model name")[2].splitlines()[0].strip("\t: ")
    blas = next(library for library in threadpool_info() if "numpy" in library["filepath"])
    print(subprocess.check_output([BINARY, "--version"], text=True).strip())
    print(f"{processor}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    print(f"OpenBLAS {blas['version']}, {blas['architecture']} kernels, {blas['num_threads']} thread")
    print(", ".join(f"{name} {version(name)}" for name in ("numpy", "python-flint", "pandas", "mpyc")))


def main() -> None:
    listing = "\n".join(f"  {name:10} {section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=__doc__,
        epilog=f"sections:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("section", nargs="*", help="default: all of them")
    names = parser.parse_args().section or list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]}; choose from {', '.join(SECTIONS)}")

    # As for Ctrl-C, the servers and their files go too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    describe_machine()
    for name in names:
        print(f"\n## {name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()
    if report.missed:
        sys.exit("\nMissed: " + "; ".join(report.missed))


if __name__ == "__main__":
    main()
