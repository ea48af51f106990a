"""A worker whose disk misbehaves."""

import errno

import numpy as np
import pytest
from faults import Faults, filled, small_disk, unmounted
from harness import Api, Sdmm, until

P = 1073741789
SHARE = np.arange(12).reshape(3, 4)


class Holder(Sdmm):
    def __init__(self, folder, env=None):
        super().__init__("worker", f"--data-dir={folder}", env=env)
        self.session = Api(self.url).session

    def send(self, method, path, matrix):
        body = np.array([P, *matrix.shape, *matrix.flat], "<u4").tobytes()
        return self.session.request(method, f"{self.url}/v1/shares/{path}", data=body)

    def put(self, name):
        return self.send("PUT", name, SHARE).status_code

    def query(self, name):
        reply = self.send("POST", f"{name}/multiply", np.ones((4, 1), int))
        assert not reply.ok or np.array_equal(np.frombuffer(reply.content, "<u4"), SHARE.sum(axis=1))
        return reply.status_code

    def listing(self, **query):
        return self.session.get(f"{self.url}/v1/shares", params=query).json()

    def names(self):
        return self.listing()["shares"]


@pytest.fixture
def faults(keep):
    return keep(Faults())


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "shares"


@pytest.fixture
def worker(keep, faults, folder):
    worker = keep(Holder(folder, faults.env))
    assert worker.put("a") == 204
    return worker


def test_a_read_error_deletes_nothing_and_only_one_that_lasts_calls_for_a_repair(worker, faults, folder):
    assert worker.put("b") == 204
    cursor = worker.listing()["cursor"]
    faults.set("read", errno.EIO)
    assert (worker.query("a"), worker.names(), worker.query("b")) == (503, ["a", "b"], 503)
    until(lambda: worker.names() == [], "the shares are not listed")
    assert worker.listing(since=cursor)["gone"] == ["a", "b"] and len(list(folder.glob("*.share"))) == 2
    assert (worker.put("b"), worker.names()) == (204, ["b"])

    faults.set("read", 0)
    until(lambda: worker.names() == ["a", "b"], "the share is listed again")
    assert worker.query("a") == 200


def test_a_share_that_cannot_be_read_at_start_up_is_taken_in_later(worker, faults):
    worker.kill()
    faults.set("read", errno.ESTALE)
    worker.start()
    assert worker.names() == []
    faults.set("read", 0)
    until(lambda: worker.names() == ["a"], "the share is listed")
    assert worker.query("a") == 200


def test_a_file_system_that_syncs_no_directory_holds_shares(worker, faults):
    faults.set("sync-dir", errno.EINVAL)
    assert (worker.put("b"), worker.query("b")) == (204, 200)
    assert worker.session.delete(f"{worker.url}/v1/shares/a").status_code == 204
    assert worker.names() == ["b"]


def test_a_share_whose_put_failed_is_not_held(worker, faults, folder):
    faults.set("sync-dir", errno.EIO)
    assert (worker.put("b"), worker.query("b"), worker.names()) == (503, 404, ["a"])
    assert [file.name for file in folder.glob("*.share*")] == ["a.share"]


def test_a_directory_that_is_unmounted_is_an_outage(worker, folder):
    with unmounted(folder):
        assert (worker.query("a"), worker.put("b")) == (503, 503)
        assert worker.session.delete(f"{worker.url}/v1/shares/c").status_code == 503
    assert (worker.query("a"), worker.put("b")) == (200, 204)
    until(lambda: worker.names() == ["a", "b"], "both shares are listed")


def test_a_directory_that_is_emptied_has_lost_its_shares(worker, folder):
    for file in folder.iterdir():
        file.unlink()
    assert (worker.query("a"), worker.names(), worker.put("a"), worker.query("a")) == (404, [], 204, 200)


def test_a_full_disk_refuses_new_shares_and_serves_the_old(keep):
    disk = keep(small_disk(4))
    worker = keep(Holder(disk))
    assert worker.put("a") == 204
    with filled(disk):
        worker.kill()
        worker.start()
        assert (worker.put("b"), worker.query("a"), worker.names()) == (507, 200, ["a"])
    assert worker.put("b") == 204
