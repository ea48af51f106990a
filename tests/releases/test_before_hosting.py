"""A release from before hosted matrices, together with today's code."""

import numpy as np
import pytest
import requests
from harness import Coordinator, until
from pools import healthy_domains
from releases import A, B, enrolling_worker, released


def test_released_workers_serve_jobs_beside_todays_which_alone_host(keep):
    coordinator = keep(Coordinator())
    api = coordinator.api
    for domain in "abc":
        keep(released(enrolling_worker(coordinator, domain)))
    until(lambda: healthy_domains(api) == list("abc"), "they have enrolled")
    with pytest.raises(requests.HTTPError, match="cannot host until their workers are upgraded"):
        api.host(A)

    for domain in "def":
        keep(enrolling_worker(coordinator, domain))
    until(lambda: healthy_domains(api) == list("abcdef"), "they have enrolled")
    assert np.array_equal(api.product(api.submit(a=A.tolist(), b=B.tolist(), t=2, s=1)), A @ B)
    hosted = api.host(A)
    assert np.array_equal(api.query(hosted, B), A @ B)
    assert sorted(row["domain"] for row in api.call("GET", f"/v1/hosted/{hosted}").json()["domains"]) == list(
        "def"
    )
