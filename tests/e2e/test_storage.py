"""Encrypted storage in S3, against moto on loopback."""

import numpy as np
import pytest
import requests
from harness import until
from pools import STORAGE_KEY, random_matrix

NEW_KEY = "another-storage-key-for-tests-9876543210"
HEADER, SEALED_CHUNK = 72, 2**20 + 16


@pytest.fixture
def api(bucket, keep):
    return keep(bucket.coordinator()).api


def gram(api, matrix_id):
    return api.submit(a_id=matrix_id, b_id=matrix_id, transpose_a=True)


def assert_damaged(problem):
    assert problem["type"].endswith("damaged-data"), problem


def restart(coordinator, keys):
    coordinator.kill()
    coordinator.env["SDMM_STORAGE_KEY"] = keys
    coordinator.start()


def test_the_bucket_holds_only_ciphertext(bucket, api):
    ones = np.ones((200, 200), dtype=np.int64)
    first, second = api.upload(ones), api.upload(ones)
    job = gram(api, first)
    assert np.array_equal(api.product(job), 200 * ones)

    bodies = [bucket.read(owner)[HEADER:] for owner in (first, second, job)]
    assert all(entry["Key"].startswith("pool/") for entry in bucket.objects())
    # The plaintext is one block over and over, within each object and across the two uploads.
    blocks = [body[at : at + 16] for body in bodies for at in range(0, len(body) - 16, 16)]
    assert len(set(blocks)) == len(blocks) > 1000
    for body in bodies:
        counts = np.bincount(np.frombuffer(body, np.uint8), minlength=256)
        assert counts.max() < 2 * counts.mean()


def flip(at):
    return lambda data: data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


def swap_chunks(data):
    first, second, rest = HEADER, HEADER + SEALED_CHUNK, HEADER + 2 * SEALED_CHUNK
    return data[:first] + data[second:rest] + data[first:second] + data[rest:]


ALTERATIONS = {
    "the flag that says it is encrypted": flip(6),
    "the shape": flip(16),
    "the key's id": flip(32),
    "the salt": flip(HEADER - 1),
    "an entry": flip(HEADER + SEALED_CHUNK + 5),
    "the last tag": flip(-1),
    "two chunks swapped": swap_chunks,
    "cut after a whole chunk": lambda data: data[: HEADER + SEALED_CHUNK],
    "a byte added": lambda data: data + b"\0",
    "emptied": lambda data: b"",
}


def test_an_altered_input_fails_the_job(bucket, api):
    x = random_matrix(1, 150_000, 4)
    matrix = api.upload(x)
    whole = bucket.read(matrix)
    assert len(whole) > HEADER + 2 * SEALED_CHUNK
    for name, alter in ALTERATIONS.items():
        bucket.write(matrix, alter(whole))
        job = api.wait(gram(api, matrix))
        assert job["status"] == "failed", name
        assert_damaged(job["error"])
    bucket.write(matrix, whole)
    assert np.array_equal(api.product(gram(api, matrix)), x.T @ x)


def test_an_object_cannot_stand_in_for_another(bucket, api):
    matrices = [api.upload(random_matrix(seed, 8, 8)) for seed in (1, 2)]
    jobs = [api.wait(gram(api, matrix))["id"] for matrix in matrices]

    bucket.write(matrices[0], bucket.read(matrices[1]))
    assert_damaged(api.wait(gram(api, matrices[0]))["error"])
    bucket.write(jobs[0], bucket.read(jobs[1]))
    bucket.client.delete_object(Bucket=bucket.name, Key=bucket.path(jobs[1]))
    for job in jobs:
        with pytest.raises(requests.HTTPError) as refusal:
            api.product(job)
        assert_damaged(refusal.value.response.json())


def test_a_large_matrix_travels_in_parts(bucket, api):
    x = random_matrix(1, 1_200_000, 4)
    matrix = api.upload(x)
    # S3 ends the tag of a multipart object with its number of parts.
    assert int(bucket.objects(matrix)[0]["ETag"].strip('"').split("-")[1]) > 1
    assert "Uploads" not in bucket.client.list_multipart_uploads(Bucket=bucket.name)
    assert np.array_equal(api.product(gram(api, matrix)), x.T @ x)


def test_erasing_empties_the_bucket(bucket, api):
    matrix = api.upload(random_matrix(1, 4, 4))
    job = api.wait(api.submit(a=[[1, 2, 3, 4]], b_id=matrix))
    assert job["status"] == "succeeded" and bucket.objects()
    api.call("DELETE", f"/v1/jobs/{job['id']}")
    api.call("DELETE", f"/v1/matrices/{matrix}")
    until(lambda: not bucket.objects(), "the bucket is empty")


def test_the_sweep_takes_only_its_own_orphans(bucket, keep):
    api = keep(bucket.coordinator(STORAGE_KEY, "--orphan-seconds=5")).api
    matrix = api.upload(random_matrix(1, 4, 4))
    folder = bucket.path(matrix).rpartition("/")[0]
    for path in ("pool/other-installation/kept", f"{folder}/orphan"):
        bucket.client.put_object(Bucket=bucket.name, Key=path, Body=b"")
    until(lambda: not bucket.objects("orphan"), "the orphan is swept")
    assert bucket.objects("kept") and bucket.objects(matrix)


@pytest.mark.parametrize(("keys", "cause"), [("", "set SDMM_STORAGE_KEY"), ("short", "32 characters")])
def test_s3_needs_a_storage_key(bucket, keep, keys, cause):
    with pytest.raises(RuntimeError, match=cause):
        keep(bucket.coordinator(keys))


def test_keys_rotate(bucket, keep):
    coordinator, x = keep(bucket.coordinator()), random_matrix(1, 8, 8)
    api = coordinator.api
    old = api.upload(x)
    with pytest.raises(RuntimeError, match="storage key"):
        restart(coordinator, NEW_KEY)

    jobs = []
    for keys in (f"{STORAGE_KEY},{NEW_KEY}", f"{NEW_KEY},{STORAGE_KEY}"):
        restart(coordinator, keys)
        jobs.append(gram(api, old))
        assert all(np.array_equal(api.product(job), x.T @ x) for job in jobs)

    with pytest.raises(RuntimeError, match="storage key"):
        restart(coordinator, NEW_KEY)
    restart(coordinator, f"{NEW_KEY},{STORAGE_KEY}")
    api.call("DELETE", f"/v1/jobs/{jobs[0]}")
    api.call("DELETE", f"/v1/matrices/{old}")
    restart(coordinator, NEW_KEY)
    assert np.array_equal(api.product(jobs[1]), x.T @ x)


def test_readiness_follows_the_store(bucket, keep):
    coordinator, x = keep(bucket.coordinator()), random_matrix(1, 4, 4)
    api = coordinator.api

    def wait_for(status):
        until(lambda: api.session.get(f"{api.url}/readyz").status_code == status, f"/readyz is {status}")

    with bucket.emptied():
        bucket.client.delete_bucket(Bucket=bucket.name)
        wait_for(503)
        bucket.client.create_bucket(Bucket=bucket.name)
    wait_for(200)

    bucket.server.stop()
    try:
        wait_for(503)
        assert api.call("GET", "/healthz").ok
        with pytest.raises(requests.HTTPError, match=r"503 .*storage"):
            api.upload(x)
    finally:
        bucket.start()
    wait_for(200)
    assert np.array_equal(api.product(gram(api, api.upload(x))), x.T @ x)
