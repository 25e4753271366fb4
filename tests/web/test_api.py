"""Tests the API against its OpenAPI document and the commands, and the bounds on its readers."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import requests
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

from netdensest.cli.questions import open_memory
from netdensest.history.archive.tier import BlockHead
from netdensest.records import WindowRecord
from netdensest.render.timeline import Point
from netdensest.settings import Settings
from netdensest.settings.addresses import Endpoint
from netdensest.web import workers
from netdensest.web.access import Gate
from netdensest.web.app import Application
from netdensest.web.cache import TimedCache
from netdensest.web.route import Access, Reply, Route
from netdensest.web.routes import API
from netdensest.web.scope import Refusal, Scope
from netdensest.web.server import Server
from netdensest.web.stored_source import StoredSource
from netdensest.web.timeline import timeline
from tests.asking import answer, ask
from tests.builders import TICK, WIDTH
from tests.running import eventually
from tests.web.provider import ALPHA, BETA


def test_every_reply_fits_the_document_and_changes_take_effect(provider):
    isp = provider(hook_hold="10m")
    beta, alpha = isp.attack_both()
    document, checked = isp.get("openapi.json"), set()
    validate(document)
    for schema in document["components"]["schemas"].values():  # so a field that it does not list is found too
        if schema.get("properties"):
            schema["additionalProperties"] = False

    def call(method, path, number=None, status=200, **given):
        operation = document["paths"][path][method.lower()]
        place = "json" if method == "POST" else "params"
        response = isp.request(method, path.replace("{number}", str(number)), **{place: given})
        assert response.status_code == status, response.text
        described = (operation["responses"] | document["components"]["responses"])[str(status)]["content"]
        content = described[kind := response.headers["Content-Type"].partition(";")[0]]
        checked.add((path, method.lower()))
        if kind != "application/json":
            return response.text
        Draft202012Validator(content.get("schema", {}) | {"components": document["components"]}).validate(
            response.json()
        )
        return response.json()

    silence = call("POST", "/api/silences", target=BETA, reason="a\nb", **{"for": "2h"})
    eventually(
        lambda: (
            call("GET", "/api/silences") == answer(isp.state, "silence", "list")
            and isp.get("now")["silences"]
        )
    )
    assert call("GET", "/api/silences")[0] | {"until": None} == silence
    assert "pattern ntp" in call("POST", "/api/episodes/{number}/name", beta, name="ntp")["message"]
    eventually(lambda: call("GET", "/api/episodes/{number}", beta)["name"] == "ntp")
    assert (
        call("GET", "/api/episodes/{number}", beta).items()
        >= answer(isp.state, "episodes", "show", beta).items()
    )
    eventually(lambda: call("GET", "/api/mitigations") == answer(isp.state, "mitigation", "list"))
    assert [each["state"] for each in call("GET", "/api/mitigations")] == ["held", "open"]
    for path, operations in document["paths"].items():
        if "get" in operations:
            call("GET", path, alpha, **({"address": ALPHA} if path == "/api/host" else {}))
    call("GET", "/api/talkers", watch="alpha", since=1, until=2e9)
    for form in call("GET", "/api/episodes/{number}", alpha)["filters"]:
        assert f"{form['text']}\n" == ask(isp.state, "episodes", "filter", alpha, "--syntax", form["syntax"])
    question = {"range": "2026-09-21T14:13:20Z..14:14:20", "by": "conversation", "watch": "beta"}
    words = "top", question["range"], "--by", "conversation", "--watch", "beta", "--format", "csv"
    assert call("GET", "/api/top", **question, format="csv") == ask(isp.state, *words)

    assert "for is missing" in call("POST", "/api/silences", status=400, target=BETA)
    assert "no parameter 'tagret'" in call("POST", "/api/silences", status=400, tagret=BETA, **{"for": "1h"})
    assert call("POST", "/api/silences", status=400, target="", **{"for": "1h"}).startswith("target")
    for body in b'{"for": "1h"', b"[]", b'{"for": "\xff"}', b"for=1h&target=":
        assert isp.request("POST", "/api/silences", data=body).status_code == 400
    assert isp.request("POST", "/api/silences", data=b" " * 20_000).status_code == 413
    assert "limit takes a number of rows from 1" in call("GET", "/api/top", status=400, limit="ten")
    call("GET", "/api/episodes/{number}", 10**30, 400)
    call("POST", "/api/silences", status=404, watch="alfa", **{"for": "1h"})

    call("DELETE", "/api/silences/{number}", silence["id"])
    assert answer(isp.state, "silence", "list") == []
    call("POST", "/api/episodes/{number}/withdraw", beta)
    eventually(lambda: [each["state"] for each in isp.get("mitigations")] == ["open"])
    call("POST", "/api/episodes/{number}/withdraw", beta, 404)
    call("POST", "/api/episodes/{number}/accept", alpha)
    isp.daemon.until_logged("accepting the traffic")
    isp.play(5, 1500, ALPHA)
    eventually(lambda: isp.get(f"episodes/{alpha}").get("reason") == "accepted")
    assert isp.daemon.log.count("the user operator made a change") == 5
    call("POST", "/api/session")
    call("DELETE", "/api/session")
    assert checked == {
        (path, method) for path, operations in document["paths"].items() for method in operations
    }


def test_the_peak_follows_an_open_episode_between_its_records(provider):
    isp = provider()
    for part in (30,), (24, 500, ALPHA), (4, 2000, ALPHA):
        isp.play(*part)
    path = f"episodes/{isp.episode('alpha')}"
    shown = eventually(lambda: (found := isp.get(path))["present_packets_per_second"] > 1800 and found)
    assert shown["peak_packets_per_second"] == pytest.approx(2000, rel=0.15)
    eventually(lambda: 1900 < isp.get("watches")["watches"][0]["packets_per_second"] < 2500, 10)


@pytest.mark.parametrize("max_points", [100, 3])
def test_the_mean_rate_of_a_thin_link_counts_the_silence_between_its_windows(max_points):
    windows = [WindowRecord(TICK + 50 * i, "", 0.17, 17, 1, 0, None, bytes=1700) for i in range(12)]
    columns = timeline(list(map(Point.of, windows)), np.empty(0, BlockHead), WIDTH, max_points)
    assert (columns["packet_rate"][0], columns["bit_rate"][0], columns["peak_rate"][0]) == (2, 1600, 100)


def test_the_daemon_keeps_its_lock_on_the_store_when_the_api_has_used_it(provider):
    """Otherwise the next command would take itself for the last reader, and delete the daemon's write-ahead log."""
    isp = provider()
    assert isp.post("silences", **{"for": "1h"}).ok
    ask(isp.state, "silence", "list")
    assert (isp.state / "episodes.sqlite-wal").exists()


@pytest.fixture
def serve():
    """Serves routes in this process, and returns a function that gets a path."""
    with ExitStack() as resources:

        def serve(routes, count_error=lambda: None):
            application = Application(routes, Gate(SimpleNamespace(settings=Settings())), count_error)
            resources.enter_context(closing(application))
            server = resources.enter_context(Server(Endpoint("127.0.0.1:0"), application.asgi))

            def get(path, **options):
                url = f"http://127.0.0.1:{server.address[1]}{path}"
                return requests.get(url, proxies={"http": ""}, **options)

            return get

        yield serve


def test_a_new_route_is_closed_and_a_failing_one_is_counted_each_time_and_logged_once(serve, caplog):
    errors = []
    good, bad = (lambda *_: Reply(b"ok")), (lambda *_: 1 / 0)
    routes = [
        Route("GET", "/new", "", good),
        Route("GET", "/good", "", good, Access.READERS),
        Route("GET", "/bad", "", bad, Access.READERS),
    ]
    get = serve(routes, lambda: errors.append(1))
    assert [get(path).status_code for path in ("/new", "/bad", "/bad", "/good")] == [403, 500, 500, 200]
    assert (len(errors), caplog.text.count("ZeroDivisionError")) == (2, 1)


def test_one_question_too_many_is_refused_and_holds_up_nothing_else(serve, monkeypatch):
    may_end, running = threading.Event(), []

    def question(scope, _):
        running.append(scope)
        try:
            while not may_end.wait(0.01):
                scope.before_reading()
            return Reply(b"ok")
        finally:
            running.remove(scope)

    slow = Route("GET", "/slow", "", question, Access.READERS, work="question")
    get = serve([slow, Route("GET", "/quick", "", lambda *_: Reply(b"ok"), Access.READERS)])
    size = workers.POOL_SIZES["question"]
    with ThreadPoolExecutor(size.pending + 1) as pool:
        replies = [pool.submit(get, "/slow") for _ in range(size.pending + 1)]
        [refused] = eventually(lambda: [each.result() for each in replies if each.done()])
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "2")
        assert "too many requests" in refused.text
        eventually(lambda: len(running) == size.threads)
        assert get("/quick").ok
        may_end.set()
    assert sum(each.result().ok for each in replies) == size.pending

    may_end.clear()
    with pytest.raises(requests.Timeout):
        get("/slow", timeout=0.3)
    eventually(lambda: not running, 10)  # it ends when its client has gone
    monkeypatch.setattr(workers, "MAX_WORK_SECONDS", 0.1)
    assert get("/slow").status_code == 422


def test_fifty_scrapes_at_once_are_all_answered():
    async def scrape(pool):
        return await asyncio.gather(*(pool.run(None, lambda: "page") for _ in range(50)))

    with closing(workers.WorkerPool("metrics")) as pool, ThreadPoolExecutor() as thread:
        assert thread.submit(asyncio.run, scrape(pool)).result() == ["page"] * 50


@pytest.mark.parametrize("path", ["/api/top", "/api/likeness"])
def test_reading_the_memory_checks_the_time_limit(provider, path):
    """The first reads conversations, and the second whole blocks."""
    isp = provider()
    isp.play(60)
    eventually(lambda: len(isp.get("likeness?watch=alpha")["cells"]) > 1)
    flags = {"config_file": None, "state_dir": str(isp.state)}
    source = StoredSource("", Settings(), ["alpha"], (0, 1), [], [], [], partial(open_memory, flags), None)
    [route] = [each for each in API if each.path == path]
    limit = workers.TimeLimit(lambda: False)
    ask_route = partial(
        route.handler, Scope(source, before_reading=limit.check), route.parameters(watch="alpha")
    )
    assert ask_route()
    limit.is_abandoned = True
    with pytest.raises(Refusal):
        ask_route()


def test_one_user_has_one_thread_and_a_few_places(monkeypatch):
    may_end, size = threading.Event(), workers.POOL_SIZES["question"]
    monkeypatch.setattr(workers, "MAX_WAIT_SECONDS", 1)

    async def ask_all(pool):
        running, *waiting = [
            asyncio.create_task(pool.run("a", may_end.wait)) for _ in range(size.pending_per_user)
        ]
        await asyncio.sleep(0)
        try:
            with pytest.raises(Refusal, match="too many"):
                await pool.run("a", may_end.wait)
            assert await pool.run("b", lambda: "answered") == "answered"
            for each in waiting:
                with pytest.raises(Refusal, match="other requests"):
                    await each
        finally:
            may_end.set()
        assert await running
        assert await pool.run("a", lambda: "answered") == "answered"

    # A browser's test may have left an event loop on this thread.
    with closing(workers.WorkerPool("question")) as pool, ThreadPoolExecutor() as thread:
        thread.submit(asyncio.run, ask_all(pool)).result()


@pytest.mark.parametrize(("is_behind", "paused"), [(False, 0), (True, 0.9)])
def test_a_question_gives_way_to_an_analysis_that_is_behind(monkeypatch, is_behind, paused):
    clock = SimpleNamespace(worked=0, slept=0)
    clock.monotonic, clock.thread_time = lambda: clock.worked + clock.slept, lambda: clock.worked
    clock.sleep = lambda seconds: setattr(clock, "slept", clock.slept + seconds)
    monkeypatch.setattr(workers, "time", clock)
    limit = workers.TimeLimit(lambda: is_behind)
    limit.begin()
    clock.worked = 0.1
    limit.check()
    assert clock.slept == pytest.approx(paused, abs=0.01)


def test_an_answer_that_was_begun_before_a_change_is_not_kept():
    cache = TimedCache()
    assert cache.get_or_make("now", lambda: cache.clear() or "old") == "old"
    assert [cache.get_or_make("now", lambda text=text: text) for text in ("new", "newer")] == ["new", "new"]
