"""The status page in headless Chromium, against a real coordinator and stand-in workers."""

import shutil
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import requests
from harness import ADMIN_KEY, Api, Coordinator, Sdmm, until
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

HOSTILE = "<img src=x onerror=alert(1)>\"'&amp;/?#%2F"
ENTRY = 7654321
PRIME = 998244353
WIDE, NARROW = 1280, 360


class StandIn(BaseHTTPRequestHandler):
    """A worker that calls the `behave` of its path's first segment on each product."""

    def reply(self, body):
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(body)

    def do_GET(self):
        self.reply(b"ok")

    def do_POST(self):
        words = np.frombuffer(self.rfile.read(int(self.headers["Content-Length"])), "<u4").astype(object)
        p, rows, inner, cols = words[:4]
        right, left = np.split(words[4:], [inner * cols])
        behave = self.server.behaviours[int(self.path.split("/")[1])]
        answer = behave(left.reshape(rows, inner) @ right.reshape(inner, cols))
        if answer is not None:
            self.reply((answer % p).astype("<u4").tobytes())

    def log_message(self, *_):
        pass


class StandIns(ThreadingHTTPServer):
    request_queue_size = 256


def honest(product):
    return product


def lying(product):
    return product + 1


def dying(_):
    return None


def held(gate):
    return lambda product: product if gate.wait(120) else None


@contextmanager
def pool(api, behaviours):
    """Registers a domain for each name, whose one worker behaves as given."""
    with StandIns(("127.0.0.1", 0), StandIn) as server:
        server.behaviours = list(behaviours.values())
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            for index, name in enumerate(behaviours):
                api.register(f"http://127.0.0.1:{server.server_port}/{index}", name)
            yield
        finally:
            server.shutdown()


def submit(api, **settings):
    a, b = [[ENTRY] * 4] * 4, np.eye(4, dtype=int).tolist()
    defaults = {"t": 1, "modulus": PRIME, "scheme": "ggasp", "partition": {"k": 1, "m": 1, "l": 1}}
    return api.submit(a=a, b=b, **defaults | settings)


def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in [
        "--headless=new",
        "--no-sandbox",  # The sandbox refuses to run as root, as CI does.
        "--disable-gpu",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    # With no driver named, Selenium would try to download one.
    driver = shutil.which("chromedriver")
    assert driver, "install chromium and chromium-driver"
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Page:
    def __init__(self, browser, url):
        self.browser, self.url, self.run = browser, url, browser.execute_script

    def open(self, fragment="", key=ADMIN_KEY):
        self.browser.get(f"{self.url}/{fragment}")
        self.sign_in(key)

    def sign_in(self, key):
        self.fill("#key", key + Keys.ENTER)

    def go(self, fragment):
        self.run("location.hash = arguments[0]", fragment)

    def find(self, selector):
        until(lambda: self.browser.find_elements(By.CSS_SELECTOR, selector), f"there is a {selector}")
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def fill(self, selector, text):
        field = self.find(selector)
        field.clear()
        field.send_keys(text)

    def each(self, selector, expression="e.textContent"):
        return self.run(
            f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})", selector
        )

    def shows(self, text):
        until(lambda: text in self.run("return document.body.innerText"), f"the page shows {text!r}")

    def confirm(self, selector):
        self.find(selector).send_keys(Keys.ENTER)
        self.browser.switch_to.alert.accept()

    def outcomes(self):
        return dict(self.each(".share", "[e.querySelector('.name').textContent, e.dataset.outcome]"))

    def resize(self, width):
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def assert_fits(self):
        for width in NARROW, WIDE:
            self.resize(width)
            assert not any(self.each("html, .card", "e.scrollWidth > e.clientWidth")), width

    def requests(self):
        return self.run("return performance.getEntriesByType('resource').map(entry => entry.name)")

    def await_polls(self, count):
        before = len(self.requests())
        until(lambda: len(self.requests()) >= before + count, "the page has polled")


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def server(keep):
    return keep(Coordinator())


@pytest.fixture
def gate():
    gate = threading.Event()
    yield gate
    gate.set()


@pytest.fixture
def page(browser, server):
    """Every test also shows that no script failed, and that nothing was asked of another server."""
    page = Page(browser, server.url)
    page.resize(WIDE)
    yield page
    asked = page.requests()
    browser.get("about:blank")
    assert [entry for entry in browser.get_log("browser") if entry["source"] != "network"] == []
    assert all(url.startswith(server.url + "/") and ADMIN_KEY not in url for url in asked)


def test_the_shell_is_public_and_confined(server):
    reply = Api(server.url, key="none").call("GET", "/")
    policy = reply.headers["Content-Security-Policy"]
    assert reply.headers["Content-Type"].startswith("text/html")
    assert "default-src 'none'" in policy and "trusted-types 'none'" in policy and "unsafe" not in policy
    assert "/" not in server.api.call("GET", "/openapi.json").json()["paths"]
    with pytest.raises(requests.HTTPError, match="404"):
        server.api.call("GET", "/assets/missing.js")


def test_the_key_is_checked_kept_for_the_tab_and_forgotten(page):
    page.open(key="not-the-key")
    page.shows("unknown or revoked")
    page.sign_in("clé")
    page.shows("only ASCII")
    page.sign_in(ADMIN_KEY)
    page.shows("No jobs yet")
    page.browser.refresh()
    page.shows("No jobs yet")
    assert page.run("return [localStorage.length, document.cookie, location.href]") == [0, "", page.url + "/"]
    page.go("#/pool")
    page.shows("No workers yet")
    page.find("#sign-out").click()
    assert page.run("return sessionStorage.length") == 0
    assert page.each("#view") == [""] and page.find("#key").is_displayed()


def test_a_client_sees_its_own_jobs_and_no_pool_until_it_is_revoked(page, server, keep):
    keep(pool(server.api, dict.fromkeys("abc", honest)))
    key = server.api.call("POST", "/v1/keys", json={"name": "client", "role": "client"}).json()
    foreign, own = submit(server.api), submit(Api(server.url, key["key"]))
    page.open(key=key["key"])
    page.shows("succeeded")
    assert page.each(".jobs tbody a", "e.title") == [own]
    page.go(f"#/jobs/{foreign}")
    page.shows("No such job")
    page.go("#/pool")
    page.shows("Only the admin sees the pool")
    server.api.call("DELETE", f"/v1/keys/{key['id']}")
    page.go("#/jobs")
    page.shows("unknown or revoked")
    assert page.run("return sessionStorage.length") == 0


def test_the_timeline_shows_a_straggler_a_failure_a_liar_and_the_decoding(page, server, keep, gate):
    last = threading.Event()
    behaviours = {"a": honest, "b": honest, "last": held(last), "slow": held(gate), "dead": dying}
    keep(pool(server.api, behaviours | {HOSTILE: lying}))
    # The page is loaded first, since the coordinator waits only so long for a held share.
    page.open()
    page.shows("No jobs yet")
    job = submit(server.api, s=3)
    page.find(".jobs tbody a").click()
    running = {
        "a": "used",
        "b": "used",
        "last": "pending",
        "slow": "pending",
        "dead": "failed",
        HOSTILE: "wrong",
    }
    until(lambda: page.outcomes() == running, "the liar is caught while the job runs")
    assert page.each(".mark")[0].startswith("now")

    last.set()
    page.shows("decoded and verified at")
    assert page.outcomes() == running | {"last": "used", "slow": "late"}
    page.shows("its answer is not the product of its share")
    state = server.api.wait(job)
    zero, line = page.each(".scale, .mark", "e.getBoundingClientRect().left")
    scale = (line - zero) / state["progress"]["decoded_ms"]
    bars = page.each(".bar", "e.getBoundingClientRect().toJSON()")
    for share, bar in zip(state["shares"], bars, strict=True):
        assert bar["left"] - zero == pytest.approx(share["sent_ms"] * scale, abs=1)
        assert bar["right"] - zero == pytest.approx(share["ended_ms"] * scale, abs=6)
    assert str(ENTRY) not in page.browser.page_source and page.each("main img") == []
    page.assert_fits()

    page.go("#/pool")
    page.shows("1 quarantined")
    assert page.each(".domains tbody th")[0] == HOSTILE and page.each("main img") == []
    assert page.each(".lie a", "e.hash") == [f"#/jobs/{job}"]
    page.assert_fits()
    page.confirm(".lie button")
    until(lambda: page.each(".lie") == [], "the quarantine is cleared")
    assert not any(
        "quarantine" in domain for domain in server.api.call("GET", "/v1/domains").json()["domains"]
    )


def test_a_job_says_what_it_waits_for_and_why_it_failed(page, server, keep, gate):
    keep(pool(server.api, {"a": honest, "b": honest, HOSTILE: lying}))
    page.open(f"#/jobs/{submit(server.api)}")
    page.shows("Waiting for trust domains")
    page.confirm(".title button")
    page.shows("cancelled")

    keep(pool(server.api, {"<b>slow</b>": held(gate)}))
    job = submit(server.api, timeout_seconds=1)
    page.go(f"#/jobs/{job}")
    page.shows(server.api.wait(job)["error"]["detail"])
    assert page.each(".mark.decoded") == []


def test_among_a_hundred_domains_the_straggler_stands_out(page, server, keep, gate):
    keep(pool(server.api, {f"{index:-<128}": honest for index in range(99)} | {"slow": held(gate)}))
    page.open(f"#/jobs/{submit(server.api, t=49, s=1)}")
    page.shows("decoded and verified at")
    assert len(page.outcomes()) == 100
    assert page.each(".name:not(.unseen)") == ["slow"]
    assert page.find(".chart").size["height"] < 700
    page.find(".timeline button").click()
    until(lambda: len(page.each(".name:not(.unseen)")) == 100, "every name is shown")
    page.assert_fits()
    page.go("#/pool")
    page.shows("100 trust domains")
    page.assert_fits()


def test_jobs_arrive_live_without_taking_focus_or_selection_and_can_be_cancelled(page, server, keep, gate):
    keep(pool(server.api, dict.fromkeys("abc", held(gate))))
    first = submit(server.api)
    page.open()
    page.shows("running")
    link = page.find(".jobs tbody a")
    page.run("getSelection().selectAllChildren(arguments[0]); arguments[0].focus()", link)
    second = submit(server.api)
    until(lambda: page.each(".jobs tbody a", "e.title") == [second, first], "the new job is listed")
    assert page.browser.switch_to.active_element == link
    assert page.run("return getSelection().toString()") == "…" + first[-8:]
    page.assert_fits()

    page.confirm(f"[aria-label='Cancel job {first}']")
    assert server.api.wait(first)["status"] == "cancelled"
    gate.set()
    until(lambda: page.each(".jobs td:nth-child(2)") == ["✓succeeded", "–cancelled"], "both have ended")


def test_jobs_are_paged_and_filtered(page, server, keep):
    keep(pool(server.api, dict.fromkeys("abc", honest)))
    for _ in range(23):
        submit(server.api)
    jobs = [job["id"] for job in server.api.call("GET", "/v1/jobs").json()["jobs"]]
    page.open()
    for button, expected in [(":last-child", jobs[20:]), (":first-child", jobs[:20])]:
        page.find(f".pager button{button}").click()
        until(lambda ids=expected: page.each(".jobs tbody a", "e.title") == ids, "the page has turned")
    page.find("select").send_keys("failed")
    page.shows("No jobs here")


def test_a_hosted_matrix_shows_its_holders_its_queries_and_a_repair(page, server, keep):
    workers = {domain: keep(Sdmm("worker")) for domain in "abc"}
    for domain, worker in workers.items():
        server.api.register(worker.url, domain)
    page.open("#/hosted")
    page.shows("Nothing is hosted")
    a = np.arange(12).reshape(4, 3)
    hosted = server.api.host(a, name="<b>weights</b>", bits=4, metric="l2", transposable=True)

    def fact(label):
        return page.each(f'.facts [data-key="{label}"] dd')

    def is_being_queried():
        assert np.array_equal(server.api.query(hosted, a.T), a @ a.T)
        return fact("Queries a second") not in (["0"], ["–"])

    page.shows("<b>weights</b>")
    page.shows("ready")
    assert sorted(page.each(".holders tbody tr")) == ["a✓held4", "b✓held4", "c✓held4"]
    assert (fact("Metric"), fact("Transposable"), fact("Removed")) == (["l2"], ["yes"], [])
    until(is_being_queried, "the page shows a rate")
    page.assert_fits()
    workers["b"].kill()
    page.shows("degraded")
    workers["b"].start()
    until(lambda: fact("Repairs") == ["1"], "the page shows the repair")


def test_a_hidden_tab_does_not_poll(page):
    page.open()
    page.shows("No jobs yet")
    page.run("""
        const send = window.fetch;
        window.sentHidden = 0;
        window.fetch = (...request) => (window.sentHidden += document.hidden, send(...request));
        const channel = new BroadcastChannel("test");
        channel.onmessage = () => setTimeout(() => channel.postMessage(document.hidden), 5000);
    """)
    tab = page.browser.current_window_handle
    page.browser.switch_to.new_window("tab")
    page.browser.get(page.url)
    was_hidden = page.browser.execute_async_script("""
        window.channel = new BroadcastChannel("test");
        channel.onmessage = (event) => arguments[0](event.data);
        channel.postMessage("wait");
    """)
    page.browser.close()
    page.browser.switch_to.window(tab)
    assert was_hidden and page.run("return sentHidden") == 0
    page.await_polls(2)


def test_an_outage_is_shown_and_outlived(page, server):
    page.open()
    page.shows("No jobs yet")
    server.kill()
    page.shows("cannot be reached")
    server.start()
    until(lambda: page.each("#view [role=alert], .stale") == [], "the page has recovered")


def test_the_planner_shows_the_winner_the_families_the_chances_and_both_plots(page, server):
    page.open("#/planner")
    page.shows("Chance of decoding")
    schemes = server.api.call("GET", "/openapi.json").json()["components"]["schemas"]["Scheme"]["enum"]
    assert page.each("[name=scheme] option") == schemes

    page.fill("#question [name=k]", "4" + Keys.ENTER)
    page.shows("Give K, M and L together")
    for name, value in {"m": "2", "l": "4", "t": "6", "s": "0"}.items():
        page.fill(f"#question [name={name}]", value)
    page.fill("#question [name=workers]", Keys.ENTER)
    asked = {
        "t": 6,
        "s": 0,
        "partition": {"k": 4, "m": 2, "l": 4},
        "compare": True,
        "failure_probability": 0.02,
    }
    plan = server.api.call("POST", "/v1/plans", json=asked).json()
    page.shows(plan["explanation"])
    assert page.each(".families tbody th") == [family["scheme"] for family in plan["families"]]
    unproved = [
        family["scheme"] for family in plan["families"] if "workers" in family and not family["proved"]
    ]
    assert unproved and page.each(".families tr:has(.warn) th") == unproved
    assert page.each(".families tr:has(.good) th") == [plan["scheme"]]
    assert page.each(".losses tbody th") == [str(loss["losses"]) for loss in plan["survival"]["losses"]]
    page.shows(f"{round(100 * plan['survival']['per_worker']['value'], 2):g} %")

    for plot in "#rate", "#best-rate":
        page.fill(f"{plot} [name=max_t]", "3" + Keys.ENTER)
        until(lambda plot=plot: any(page.each(f"{plot} img", "e.naturalWidth")), "the plot is drawn")
    page.assert_fits()
    page.fill("#question [name=workers]", "3" + Keys.ENTER)
    page.shows("Too few trust domains")
