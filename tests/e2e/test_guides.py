"""The README and the guides run as they are written, and print what they show."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from harness import BINARY, ROOT, unused_port

END_OF_STEP = "--- end of step ---"
AWAIT_WORKERS = """until [ "$(sdmm workers | grep -c ' up$')" = 3 ]; do
  kill -0 $!  # Fails if the last worker has exited.
  sleep 0.1
done
"""


def blocks_of(page):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def worker_command_of(page):
    (command,) = (text for _, text in blocks_of(page) if "sdmm worker " in text)
    return command


def script_of(blocks):
    """One shell script that marks each place where the page shows output."""
    script = ""
    for language, text in blocks:
        if language == "text":
            script += f"echo '{END_OF_STEP}'\n"
        elif language == "python":
            script += f"'{sys.executable}' - <<'END'\n{text}END\n"
        elif "sdmm worker " in text:
            script += "".join(
                f"{text.replace('north', name).strip()} &\n" for name in ("north", "south", "west")
            )
            script += AWAIT_WORKERS
        else:
            script += text
    return script


@pytest.fixture
def run(tmp_path):
    """Runs a script in a scratch folder, with loopback and a free port for the pages' addresses."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/sdmm").symlink_to(BINARY)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    env = {name: value for name, value in os.environ.items() if not name.startswith("SDMM_")}
    env |= {"PATH": f"{tmp_path}/bin:{env['PATH']}", "PYTHONPATH": str(ROOT / "python"), "no_proxy": "*"}

    def run_script(script):
        address = f"127.0.0.1:{unused_port()}"
        if "127.0.0.1:8080" in script:
            env["SDMM_LISTEN"] = address
        script = re.sub(r"127\.0\.0\.1:8080|(0\.0\.0\.0|sdmm\.example):8443", address, script)
        command = ["bash", "-euo", "pipefail", "-c", script.replace("sdmm.example", "127.0.0.1")]
        out, err = tmp_path / "stdout", tmp_path / "stderr"
        with out.open("w") as stdout, err.open("w") as stderr:
            shell = subprocess.Popen(
                command, cwd=tmp_path, env=env, stdout=stdout, stderr=stderr, start_new_session=True
            )
        try:
            with suppress(subprocess.TimeoutExpired):
                shell.wait(300)
            assert shell.returncode == 0, err.read_text()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)  # The servers that the script left running.
            shell.wait()
        return out.read_text(), err.read_text()

    return run_script


def rounded(lines):
    """The lines without the digits that a float's error bound leaves open."""
    return [re.sub(r"\d\.\d{4,}", lambda number: f"{float(number[0]):.3f}", line) for line in lines]


def follow(run, blocks):
    """Runs the blocks. In their output, notes and plans are standard error, and `…` is more of it."""
    stdout, stderr = run(script_of(blocks))
    shown = [text.splitlines() for language, text in blocks if language == "text"]
    *printed, _ = stdout.split(END_OF_STEP + "\n")
    for lines, output in zip(shown, printed, strict=True):
        remarks = [line for line in lines if line.startswith(("note: ", "plan: "))]
        assert set(remarks) <= set(stderr.splitlines())
        assert rounded(output.splitlines()) == rounded(line for line in lines if line not in [*remarks, "…"])


def test_the_readmes_first_command(run):
    (_, commands), output = blocks_of("README.md")[:2]
    follow(run, [("sh", commands.splitlines()[0].replace("cargo run --release --", "sdmm") + "\n"), output])


def test_the_readmes_job(run):
    follow(run, blocks_of("README.md")[2:4])


def test_the_readmes_worker_is_the_guides():
    assert worker_command_of("README.md") == worker_command_of("docs/guides/pool.md")


@pytest.mark.parametrize("guides", [["first-job"], ["pool", "search"], ["solver"]], ids="+".join)
def test_guide(run, guides):
    follow(run, [block for guide in guides for block in blocks_of(f"docs/guides/{guide}.md")])


def numeric_rows_of(page):
    rows = re.findall(r"^\| ([-\d,| ]*\d) \|$", (ROOT / page).read_text().replace("−", "-"), re.M)
    return [row.split(" | ") for row in rows]


def test_the_worked_example_adds_up():
    page = (ROOT / "docs/concepts.md").read_text()
    f, g = ([int(c) for c in found] for found in re.findall(r"\(x\) = (\d+) \+ (\d+)x \+ (\d+)x²", page))
    h = {}
    for row in numeric_rows_of("docs/concepts.md")[:4]:
        x, *shown = map(int, row)
        left, right = (sum(c * x**power for power, c in enumerate(side)) % 11 for side in (f, g))
        h[x] = left * right % 11
        assert shown == [left, right, h[x]]
    c1, c3 = (f[0] * g[1] + f[1] * g[0]) % 11, (f[1] * g[2] + f[2] * g[1]) % 11
    for x in 1, 2:
        odd_part = (h[x] - h[-x]) * pow(2 * x, -1, 11) % 11
        assert odd_part == (c1 + c3 * x * x) % 11
        assert f"({h[x]} − {h[-x]})/{2 * x} = {odd_part}" in page
    assert f"c₃ = {c3}, and c₁ = {c1} = A·B" in page


def test_the_concepts_page_counts_domains_as_the_planner_does(run):
    first, second = numeric_rows_of("docs/concepts.md")[4:]
    for partition, t, mp, ggasp in first, second:
        printed, _ = run(f"sdmm plan -t {t} --partition {partition} --compare")
        assert dict(re.findall(r"^(mp|ggasp) +(\d+) ", printed, re.M)) == {"mp": mp, "ggasp": ggasp}
