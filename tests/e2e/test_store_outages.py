"""A store that looks empty and sound, but is not the installation's: a bare mount point, or a new bucket."""

import errno
import shutil
from contextlib import closing

import numpy as np
import pytest
import requests
from faults import Faults, unmounted
from harness import ROOT, Coordinator, until
from pools import multiplies, random_matrix, readiness

X = random_matrix(1, 4, 4)


@pytest.fixture
def mount(tmp_path):
    return tmp_path / "mount"


@pytest.fixture
def server(keep, mount):
    return keep(Coordinator(f"--storage-url={mount.as_uri()}", "--local-workers=3"))


def waits_for_the_store(api, job):
    state = api.call("GET", f"/v1/jobs/{job}").json()
    assert "finished_at" not in state, state
    return "storage" in state["progress"].get("waiting_for", "")


def outlasts(outage, api, stored_names):
    """Nothing is accepted, lost or falsely erased during the outage, and all is finished after it."""
    kept, erased = api.upload(X), api.upload(X)
    done = api.submit(a_id=kept, b_id=kept)
    api.product(done)
    with outage:
        with pytest.raises(requests.HTTPError, match=r"503 .*not mounted"):
            api.upload(X)
        with pytest.raises(requests.HTTPError, match=r"503 .*not mounted"):
            api.product(done)
        with pytest.raises(requests.HTTPError, match=r"503 .*has not deleted"):
            api.call("DELETE", f"/v1/matrices/{erased}")
        waiting = api.submit(a_id=kept, b_id=kept)
        until(lambda: waits_for_the_store(api, waiting) and readiness(api) == 503, "the outage shows")
    assert np.array_equal(api.product(waiting), X @ X) and np.array_equal(api.product(done), X @ X)
    until(lambda: readiness(api) == 200, "the coordinator is ready")
    until(lambda: not any(erased in name for name in stored_names()), "the erasure is finished")


def test_a_folder_that_is_unmounted_is_an_outage(server, mount):
    outlasts(unmounted(mount), server.api, lambda: map(str, mount.glob("*/*")))
    assert "--adopt-store" in server.log.read_text()


def test_a_bucket_that_is_made_anew_is_an_outage(bucket, keep):
    outlasts(bucket.emptied(), keep(bucket.coordinator()).api, lambda: map(str, bucket.objects()))


def test_a_hosted_matrix_takes_its_changes_once_the_folder_is_back(server, mount):
    api = server.api
    hosted = api.host(X)
    with unmounted(mount):
        api.call("POST", f"/v1/hosted/{hosted}/refresh")
        until(
            lambda: "lacks this installation's mark" in server.log.read_text(), "the refresh has been tried"
        )
    api.wait_until_ready(hosted)
    assert "error" not in api.call("GET", f"/v1/hosted/{hosted}").json()
    assert np.array_equal(api.query(hosted, X), X @ X)


def test_a_start_before_the_mount_is_an_outage_even_with_nothing_stored(server, mount):
    server.kill()
    (own,) = mount.iterdir()
    with unmounted(mount):
        own.mkdir()  # as an earlier release left it under the mount point
        server.spawn()
        until(lambda: readiness(server.api) == 503, "the coordinator is up, and not ready")
        with pytest.raises(requests.HTTPError, match="503"):
            server.api.upload(X)
        own.rmdir()
    until(lambda: readiness(server.api) == 200, "the coordinator is ready")
    assert multiplies(server.api)


@pytest.mark.parametrize("release", ["v1-encrypted", "v2-hosted"])
def test_a_releases_store_is_marked_only_once_it_is_there(keep, tmp_path, release):
    data = shutil.copytree(ROOT / "tests/service/stored" / release, tmp_path / "data")
    env = {"SDMM_STORAGE_KEY": "a-storage-key-for-the-fixture-only"}
    server = Coordinator(f"--data-dir={data}", "--local-workers=3", env=env)
    api = server.api
    with unmounted(data / "matrices"):
        server.spawn()
        keep(closing(server))
        until(lambda: readiness(api) == 503, "the coordinator is up, and not ready")
    until(lambda: readiness(api) == 200, "the coordinator is ready")
    jobs, hosted = (api.call("GET", f"/v1/{kind}").json()[kind] for kind in ("jobs", "hosted"))
    assert jobs or hosted
    assert all(api.wait(job["id"])["status"] == "succeeded" for job in jobs)
    for matrix in hosted:
        api.wait_until_ready(matrix["id"])


def test_a_store_that_is_lost_for_good_can_be_replaced(server, mount):
    lost = server.api.upload(X)
    server.kill()
    shutil.rmtree(mount)
    server.command.append("--adopt-store")
    server.start()
    assert server.api.wait(server.api.submit(a_id=lost, b_id=lost))["error"]["type"].endswith("damaged-data")
    assert multiplies(server.api)
    assert all(folder.stat().st_mode & 0o077 == 0 for folder in (mount, *mount.iterdir()))


def test_a_folder_that_cannot_be_created_stops_the_first_start(keep, mount):
    mount.write_text("")
    with pytest.raises(RuntimeError, match="cannot create .*--storage-url"):
        keep(Coordinator(f"--storage-url={mount.as_uri()}"))


def test_a_write_needs_its_directory_synced_only_where_that_can_be_done(keep):
    faults = keep(Faults())
    faults.set("sync-dir", errno.EINVAL)
    api = keep(Coordinator("--local-workers=3", env=faults.env)).api
    assert multiplies(api)
    faults.set("sync-dir", errno.EIO)
    with pytest.raises(requests.HTTPError, match="503"):
        api.upload(X)
