import http.client
import json
import shutil
from urllib.parse import urlsplit

import pytest

from netdensest.records import Nearest, WindowRecord
from netdensest.service.session import Session
from netdensest.service.web_interface import WebInterface
from netdensest.settings import Settings
from netdensest.settings.units import rfc3339
from tests import needs
from tests.builders import DAY_SHIFT, NIGHT_SHIFT, TICK, WIDTH, days, pcap
from tests.cli.test_past import BACKUP, morning

SAMPLES = needs.ROOT / "sample_pcaps"
MARKUP = "<img src=x onerror=alert(1)><!--<script>$x"


@pytest.fixture(scope="module")
def browser():
    needs.tools("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"])


@pytest.fixture
def page(browser):
    """Fails the test if anything is logged, or fetched from anywhere but the page's own origin."""
    page = browser.new_page()
    page.errors, page.requests = [], []
    page.on("console", lambda message: page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(error.stack))
    page.on("request", lambda request: page.requests.append(urlsplit(request.url).netloc))
    yield page
    page.close()
    assert page.errors == []
    assert len(set(page.requests)) == 1


def is_drawn(page, chart):
    """Whether the chart has pixels in the blue of its data, and not only axes and shading."""
    blue = """canvas => {
        const {data} = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
        return data.filter((red, i) => i % 4 == 0 && data[i + 2] > red + 100).length;
    }"""
    return page.locator(f"#{chart} canvas").evaluate(blue) > 200


def test_the_report_renders_zooms_and_opens_an_episode_by_keyboard(page, cli, tmp_path):
    capture = tmp_path / f"{MARKUP}.pcap"
    report = tmp_path / "report.html"
    state = ["--state-dir", tmp_path / "state"]
    shutil.copy(SAMPLES / "demo.pcap.xz", capture)
    cli("pattern", "add", f"</script>{MARKUP}", SAMPLES / "reflection.pcap.xz", *state)
    cli("replay", capture, "--method", "exact", "--report", report, *state)
    page.goto(report.as_uri())
    assert "Normal now, after 1 major episode" in page.inner_text("h1")
    assert MARKUP in page.inner_text("#input")
    assert f"Resembles the pattern </script>{MARKUP}" in page.inner_text("#detail")
    assert page.locator("img").count() == 0
    assert all(is_drawn(page, chart) for chart in ("rate", "bits", "distance", "novelty", "recurrence"))

    page.locator("[data-episode='2']").press("Enter")
    assert "Resembles episode 1" in page.inner_text("#detail")
    assert page.inner_text("#detail section table >> nth=1").count("10.9.0.1") == 3
    assert "from 2023-11-15 02:08:5" in page.get_attribute("#timeline", "aria-label")
    page.get_by_role("button", name="All", exact=True).click()
    assert "2023-11-14 02:08:59 to 2023-11-16 02:10:1" in page.get_attribute("#timeline", "aria-label")
    page.locator("#timeline").press("+")
    assert "from 2023-11-14 14:09" in page.get_attribute("#timeline", "aria-label")
    page.locator("#rate").scroll_into_view_if_needed()
    box = page.locator("#rate .u-over").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 30)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.7, box["y"] + 30, steps=4)
    page.mouse.up()
    assert "from 2023-11-15 02:" in page.get_attribute("#timeline", "aria-label")
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_timeout(300)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_live_page_goes_from_empty_to_full_to_disconnected(page, start, tmp_path):
    (tmp_path / "in").mkdir()
    daemon = start("run", "--follow", tmp_path / "in", "--method", "exact").until_logged("reading folder")
    page.goto(daemon.url)
    page.get_by_text("No traffic has been seen").wait_for()
    assert page.is_visible("#empty")
    shutil.copy(SAMPLES / "demo.pcap.xz", tmp_path / "in")
    page.locator("[data-episode='5']", has_text="9.9 s").wait_for()
    # If it first saw several days at once, the page has opened on the last of them.
    page.locator("button:text-is('All')").click()
    page.locator("#top-hour button").first.click()
    page.locator("#range-lookback").wait_for()
    assert "192.0.2.5" in page.inner_text("#top-target")
    page.click("[data-episode='3']")
    assert "203.0.113.0/24" in page.inner_text("#detail")
    assert page.is_visible("#distance canvas")
    assert daemon.get("/api/talkers?since=x") == 400
    assert page.errors == []
    daemon.stop()
    page.get_by_text("does not answer").wait_for()
    page.goto("about:blank")
    page.errors = [text for text in page.errors if "net::ERR" not in text]


def test_the_timeline_and_the_picture_of_days_outlive_a_restart(page, cli, write, tmp_path):
    state, report = ["--state-dir", tmp_path / "state"], tmp_path / "report.html"
    cli("replay", write(pcap(days(range(0, 3 * 1440, 5)))), *state)
    cli("replay", write(pcap(days(range(3 * 1440, 3 * 1440 + 20)))), "--report", report, *state)
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(report.as_uri())
    assert "from 2023-11-13 23:59:59 to 2023-11-17 00:19" in page.get_attribute("#timeline", "aria-label")
    assert "At least a day back: most like" in page.inner_text("#lookback")
    assert "Learning: " in page.inner_text("#learning") or "scales of time" in page.inner_text("#learning")
    side = page.locator("#map").bounding_box()["width"]
    page.click("#map", position={"x": side * 13 / 72.5, "y": side * (1 - 3 / 72.5)})
    assert "Distance 0.50" in page.inner_text("#differs")
    assert {DAY_SHIFT, NIGHT_SHIFT} <= set(page.inner_text("#differs").split())
    page.click("#map", position={"x": side * 37 / 72.5, "y": side * (1 - 13 / 72.5)})
    page.locator("#map").press("ArrowRight")
    assert "Distance 0.00" in page.inner_text("#differs")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_overview_of_watches_has_the_worst_first_and_leads_to_each(page, cli, write, tmp_path):
    watches = {"calm": {"destination": ["192.0.2.53"]}, MARKUP: {"destination": ["192.0.2.5"]}}
    config = write(json.dumps({"watches": watches}), "c.yaml")
    cli("replay", SAMPLES / "demo.pcap.xz", "--config", config, "--report", tmp_path / "report.html")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("#watches a").all_inner_texts() == [MARKUP, "calm"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.locator("#watches a").first.click()
    page.get_by_text("NTP reflection").first.wait_for()
    assert page.locator("img").count() == 0


def test_the_report_of_a_state_folder_leads_from_the_busiest_hour_to_a_host(page, cli, tmp_path):
    state, report = ["--state-dir", tmp_path / "state"], tmp_path / "report.html"
    cli("replay", morning(tmp_path / "morning.pcap"), *state)
    cli("report", report, "--timezone", "Asia/Kolkata", *state)
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(f"{report.as_uri()}#episode-1")
    assert 0 <= page.locator("[data-episode='1']").bounding_box()["y"] < 400
    page.locator("#top-hour button").first.click()
    page.locator("#range-lookback").wait_for()
    assert "2023-11-15 0" in page.inner_text("#talkers p >> nth=0")
    assert "Asia/Kolkata" in page.inner_text("#talkers p >> nth=0")
    assert "udp/123" in page.inner_text("#top-service")
    page.locator("#top-target button", has_text=BACKUP).click()
    assert "from 2023-11-15 06:3" in page.inner_text("#host")
    assert "below" in page.inner_text("#host")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_each_of_forty_watches_has_a_link(page, cli, write, tmp_path):
    watches = {f"w{number}": {"source": [f"10.0.0.{number}"]} for number in range(40)}
    config = write(json.dumps({"watches": watches}), "c.yaml")
    cli("replay", write(pcap(days(range(5)))), "--config", config, "--report", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    page.locator("#watches a").nth(39).click()
    page.locator("#back").wait_for()
    assert "no such watch" not in page.inner_text("h1")


def test_a_report_of_nothing_says_so(page, cli, write, tmp_path):
    cli("replay", write(pcap([])), "--report", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    assert "no usable IP packets" in page.inner_text("#advice")


def unnamed_watch():
    session = Session(Settings(), is_live=True)
    session.sync_watches()
    return WebInterface(session), session.watch_set.by_name[None]


def test_a_day_is_small_and_keeps_its_peak(page, write):
    (front, runner), time = unnamed_watch(), rfc3339(TICK * WIDTH)
    for i in range(508_235):
        nearest = Nearest(TICK + i // 2, time, 9.0, 0.987 if i == 77_777 else 0.3 + i % 97 / 1000)
        runner.stats.add_window(WindowRecord(TICK + i, time, 0.17, 100_000 + i % 991, 45_000, 0, nearest))
    report = write(front.site.report(), "day.html")
    assert report.stat().st_size < 1_000_000
    page.goto(report.as_uri())
    assert max(json.loads(page.text_content("#report"))["timeline"]["distance"]) == 0.987
    assert is_drawn(page, "distance")


def test_a_silent_link_does_not_pass_for_a_normal_one():
    front, runner = unnamed_watch()
    front.problem, runner.last_window_at = None, runner.last_window_at - 60
    runner.stats.add_window(WindowRecord(TICK, rfc3339(TICK * WIDTH), 0.17, 100, 10, 0, None))
    assert b"No traffic for" in front.site.report()
    runner.last_window_at += 59
    assert b"No traffic for" not in front.site.report()


def status_for(daemon, path, host):
    connection = http.client.HTTPConnection(urlsplit(daemon.url).netloc)
    connection.request("GET", path, headers={"Host": host})
    with connection.getresponse() as response:
        return response.status


def test_foreign_hosts_are_refused_and_the_page_can_be_off(start, tmp_path):
    (tmp_path / "in").mkdir()
    on, off = (start("run", "--follow", tmp_path / "in", flag) for flag in ("--page", "--no-page"))
    hosts = ["localhost:1", "[::1]", "127.0.0.1", "evil.example", "127.0.0.1.evil.example", "[", ""]
    for path in ("/", "/api/episodes"):
        assert [status_for(on, path, host) for host in hosts] == [200] * 3 + [403] * 4
        assert status_for(off, path, "localhost") == 404
    assert (
        status_for(on, "/metrics", "monitor.example") == status_for(off, "/metrics", "monitor.example") == 200
    )


def test_a_report_never_overwrites_a_capture(cli, write):
    capture = write(pcap([]))
    assert ".html" in cli("replay", "--report", capture, capture, status=2).err
    assert "cannot write" in cli("replay", capture, "--report", capture / "r.html", status=1).err
