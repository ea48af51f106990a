"""The command as a person meets it: on a terminal, in a pipe, and with Ctrl-C."""

import json
import os
import re
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import pexpect
import pytest
from harness import ADMIN_KEY, BINARY, Coordinator, Sdmm, until

BAR = "[━╸─]{5}"
CLEAR_LINE = "\x1b[2K"
MULTIPLY = ["multiply", "x.npy", "x.npy", "--transpose-a"]


@pytest.fixture
def x(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrix = np.random.default_rng(4).integers(-1000, 1000, (60, 50))
    np.save("x.npy", matrix)
    return matrix


@pytest.fixture
def pool(keep):
    """A server, the environment of its user, and one of the three workers that every job needs."""
    server = keep(Coordinator("--local-workers", "2"))
    worker = keep(Sdmm("worker"))
    server.api.register(worker.url, "slow")
    return server, user(SDMM_SERVER=server.url, SDMM_API_KEY=ADMIN_KEY), worker


def user(**variables):
    return {"PATH": os.environ["PATH"], "TERM": "xterm"} | variables


@contextmanager
def paused(worker):
    worker.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        worker.process.send_signal(signal.SIGCONT)


def on_terminal(arguments, environment):
    return pexpect.spawn(BINARY, arguments, env=environment, encoding="utf-8", timeout=120)


def finish(terminal):
    """The exit code, and what was shown after the last thing expected."""
    shown = terminal.read()
    terminal.close()
    return terminal.exitstatus, shown


def in_pipe(arguments, environment):
    return subprocess.run([BINARY, *arguments], env=environment, capture_output=True, text=True, timeout=120)


def jobs(server):
    return server.api.call("GET", "/v1/jobs").json()["jobs"]


def test_a_terminal_shows_a_bar_for_each_phase_and_then_clears_it(x, pool):
    _, environment, worker = pool
    with paused(worker):
        terminal = on_terminal([*MULTIPLY, "-o", "gram.npy"], environment)
        terminal.expect(f"upload A [^\r]*{BAR}")
        terminal.expect(f"shares [^\r]*{BAR}[^\r]* rounds")
    terminal.expect(f"download [^\r]*{BAR}")
    code, shown = finish(terminal)
    assert code == 0
    assert shown.rpartition(CLEAR_LINE)[2].strip().startswith("done: 50 × 50 int64, verified, exact")
    assert np.array_equal(np.load("gram.npy"), x.T @ x)


def test_a_pipe_gets_the_product_and_plain_lines(x, pool):
    done = in_pipe(MULTIPLY, pool[1])
    assert done.returncode == 0
    assert np.array_equal(np.loadtxt(done.stdout.splitlines(), np.int64, delimiter=","), x.T @ x)
    saved = in_pipe([*MULTIPLY, "-o", "gram.npy"], pool[1])
    assert (saved.returncode, saved.stdout) == (0, "")
    for messages in done.stderr, saved.stderr:
        assert [line.split(":")[0] for line in messages.splitlines()] == ["plan", "advice", "hint", "done"]
        assert not re.search(f"\x1b|{BAR}", messages)


def test_quiet_shows_nothing_even_on_a_terminal(x):
    assert finish(on_terminal([*MULTIPLY, "-q", "-o", "gram.npy"], user())) == (0, "")
    assert np.array_equal(np.load("gram.npy"), x.T @ x)


def test_binary_is_kept_off_a_terminal(x):
    code, shown = finish(on_terminal([*MULTIPLY, "--format", "npy"], user()))
    assert code == 2 and "-o FILE" in shown


def test_ctrl_c_cancels_the_job_and_leaves_no_file(x, pool):
    server, environment, worker = pool
    with paused(worker):
        terminal = on_terminal([*MULTIPLY, "-o", "gram.npy"], environment)
        terminal.expect("shares ")
        terminal.sendintr()
        code, shown = finish(terminal)
    [job] = jobs(server)
    assert (code, job["status"]) == (130, "cancelled")
    assert f"cancelled {job['id']}" in shown
    assert os.listdir() == ["x.npy"]


def test_a_job_cancelled_from_elsewhere_ends_the_command(x, pool):
    server, environment, worker = pool
    with paused(worker):
        terminal = on_terminal(MULTIPLY, environment)
        until(lambda: jobs(server), "the job is submitted")
        [job] = json.loads(in_pipe(["jobs", "--json"], environment).stdout)["jobs"]
        assert in_pipe(["jobs", "cancel", job["id"]], environment).returncode == 0
        code, shown = finish(terminal)
    assert code == 6 and "the job was cancelled" in shown


@pytest.mark.parametrize(
    ("typed", "completed"),
    [
        ("sdmm mul", "sdmm multiply"),
        ("sdmm jobs canc", "sdmm jobs cancel"),
        ("sdmm plan --scheme gga", "sdmm plan --scheme ggasp"),
        ("sdmm multiply x.n", "sdmm multiply x.npy"),
    ],
)
def test_bash_completes(x, typed, completed):
    environment = user(PS1="ready> ", HISTFILE=os.devnull)
    bash = pexpect.spawn("bash", ["--norc"], env=environment, encoding="utf-8", timeout=60)
    try:
        bash.expect_exact("ready> ")
        bash.sendline(f"source <({BINARY} completions bash)")
        bash.expect_exact("ready> ")
        bash.send(typed + "\t")
        bash.expect_exact(completed)
    finally:
        bash.close(force=True)
