import json
import lzma
import os
import socket
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from io import BytesIO
from itertools import pairwise

import numpy as np
import pytest

from netdensest.capture.files import Captures
from netdensest.capture.synthetic import FIRST_TICK, Backbone, write_pcap
from netdensest.search import scan
from netdensest.search.chunks import Chunk
from netdensest.search.shard import Job, search_file
from netdensest.settings import Settings
from netdensest.windows.intake import Intake
from tests import naive, needs
from tests.builders import SECOND, START, WIDTH, ethernet, pcap, window
from tests.running import eventually

CALM, EVENT = Backbone(500, 0), Backbone(500, 1)
PLANTED = [*range(100, 150), 400]
WINDOWS = [(EVENT if i in PLANTED else CALM).packets(i) for i in range(480)]
QUERY = EVENT.packets(400)
RECORD_BYTES = 58


def encoded(windows, first_tick=FIRST_TICK):
    write_pcap(file := BytesIO(), windows, first_tick)
    return file.getvalue()


@pytest.fixture
def search(write, cli, tmp_path):
    """The archive is cut in the middle of windows 120 and 400, and twice in the latter."""
    data = encoded(WINDOWS)
    cuts = [
        0,
        *(sum(map(len, WINDOWS[:i])) + into for i, into in ((120, 99), (250, 0), (400, 100), (400, 300))),
        None,
    ]
    for number, (begin, end) in enumerate(pairwise(cuts), 8):
        part = data[:24] + data[24 + begin * RECORD_BYTES : end and 24 + end * RECORD_BYTES]
        write(lzma.compress(part, preset=0) if number == 12 else part, f"archive/it's cap{number}")
    default = write(encoded([QUERY]), "query.pcap")

    def search(*arguments, query=default, status=0):
        return json.loads(
            cli("search", query, tmp_path / "archive", "--format", "json", *arguments, status=status).out
        )

    return search


def test_a_planted_moment_comes_first_and_the_answer_is_that_of_brute_force(search):
    truth = [naive.distance(Counter(QUERY.tolist()), Counter(w.tolist())) for w in WINDOWS]
    found = search()
    ticks = [match["window"] - FIRST_TICK for match in found["matches"]]
    assert ticks[:2] == [400, 100 + np.argmin(truth[100:150])]
    assert [match["distance"] for match in found["matches"]] == pytest.approx(
        [truth[t] for t in ticks], abs=1e-6
    )
    assert not set(ticks[2:]) & set(PLANTED)
    assert found["windows"] == 480
    assert not found["partial"]
    assert found["matches"][0]["file"][-5:] == "cap10"


def test_the_cut_commands_cut_out_those_packets(search, tmp_path):
    needs.tools("editcap", "mergecap", "xz")
    for number, (match, ticks) in enumerate(
        zip(search("--top", 2)["matches"], ([400], range(100, 150)), strict=True), 1
    ):
        subprocess.run(
            ["bash", "-c", match["cut"]], cwd=tmp_path, check=True, env=os.environ | {"TZ": "Asia/Tokyo"}
        )
        cut = Captures([tmp_path / f"moment-{number}.pcapng"]).batches(Intake(Settings()).decode)
        assert sum(map(len, cut)) == sum(len(WINDOWS[tick]) for tick in ticks)


def test_the_tournament_chooses_the_finalists_and_a_long_event_crowds_out_no_short_one(write, monkeypatch):
    visits = {range(50, 450): 500, range(550, 562): 300, range(700, 770): 200}
    windows = [
        np.append(CALM.packets(i), QUERY[: sum(n for visit, n in visits.items() if i in visit)])
        for i in range(900)
    ]
    monkeypatch.setattr(scan, "MAX_FINALIST_SOURCES", 0)
    checked, original = [], Chunk.shared_with
    monkeypatch.setattr(Chunk, "shared_with", lambda *arguments: checked.append(1) or original(*arguments))
    job = Job(window(0, QUERY).sources, Settings(finalists=16), 1, 5 * SECOND, None)
    found = search_file(job, str(write(encoded(windows))))
    assert [range((m.since - START) // WIDTH, (m.until - START) // WIDTH) for m in found.moments] == list(
        visits
    )
    assert 0 < len(checked) < 400


def test_a_straddling_window_is_whole_beside_a_second_link(search, write, tmp_path):
    alone = search("--top", 1)["matches"][0]
    write(encoded([Backbone(500, 2).packets(i) for i in range(200)], FIRST_TICK + 300), "archive/other/tap")
    beside = search("--top", 1)
    assert (beside["windows"], beside["matches"][0] | {"cut": ""}) == (680, alone | {"cut": ""})


def test_a_cut_command_takes_any_file_name(cli, write, tmp_path):
    needs.tools("editcap")
    odd = write(encoded([QUERY]), "odd/caf\udce9\n\x1b'\u00a0")
    cut = json.loads(cli("search", odd, odd.parent, "--format", "json").out)["matches"][0]["cut"]
    assert cut.isprintable()
    subprocess.run(["bash", "-c", cut], cwd=tmp_path, check=True)


def test_workers_end_with_a_killed_search(write, tmp_path):
    for copy in range(40):
        write(encoded(WINDOWS), f"archive/{copy}")
    command = [sys.executable, "-m", "netdensest", "search", "archive/0", "archive", "--index", "index"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        eventually(lambda: list(tmp_path.glob("index/*.windows")))
        process.kill()
        assert process.communicate(timeout=30)[0] == b""  # the pipe closes only when no worker holds it


def test_a_time_range_or_a_pattern_is_a_query_too(search, cli, tmp_path, write):
    whole, state = write(encoded(WINDOWS), "whole.pcap"), ["--state-dir", tmp_path / "state"]
    first = search("--from", "17s", "--to", "2023-11-14T22:13:37.170Z", query=whole)["matches"][0]
    assert (first["window"] - FIRST_TICK, first["distance"]) == (100, 0)
    cli("pattern", "add", "scene", tmp_path / "query.pcap", *state)
    assert search(*state, query="pattern:scene") == search()
    cli("replay", whole, *state)
    assert search(*state, query="episode:1")["matches"][0]["window"] - FIRST_TICK in PLANTED


def test_the_index_spares_all_files_but_changed_ones_and_those_with_a_broken_entry(search, tmp_path):
    index, archive = ["--index", tmp_path / "index"], sorted((tmp_path / "archive").iterdir())
    first = search(*index)
    status = archive[0].stat()
    original = archive[0].read_bytes()
    archive[0].write_bytes(bytes(len(original)))  # were it read, it would be no capture
    os.utime(archive[0], ns=(status.st_atime_ns, status.st_mtime_ns))
    assert search(*index) == first | {"indexed_files": 5}
    archive[0].write_bytes(original)
    assert search(*index) == first | {"indexed_files": 4}
    entry = next((tmp_path / "index").iterdir())
    for spoilt in (
        entry.read_bytes()[:-9],
        entry.read_bytes().replace(b"descr", b"((((("),
    ):
        entry.write_bytes(spoilt)
        assert search(*index) == first | {"indexed_files": 4}
    assert search(*index, "--prefix-v4", 24)["indexed_files"] == 0
    assert sorted((tmp_path / "archive").iterdir()) == archive


@pytest.mark.parametrize(
    ("setting", "distance"), [("exporters: [192.0.2.1]", 0), ("exporter_rates: [192.0.2.1=3]", 0.25)]
)
def test_the_index_of_a_flow_log_is_not_used_under_other_settings_for_exporters(
    cli, write, tmp_path, setting, distance
):
    flows = [
        {"type": "NETFLOW_V9", "time_flow_start_ns": START, "time_flow_end_ns": START, "packets": 100}
        | {
            "sampler_address": f"192.0.2.{n}",
            "src_addr": f"10.0.0.{n}",
            "dst_addr": "10.9.9.9",
            "bytes": 9000,
        }
        for n in (1, 2)
    ]
    log = write("".join(json.dumps(flow) + "\n" for flow in flows), "logs/flows.json")
    query = write(pcap([(START, ethernet("10.0.0.1"))] * 20), "query.pcap")

    def nearest(*arguments):
        found = cli("search", query, log, "--index", tmp_path / "index", "--format", "json", *arguments)
        return json.loads(found.out)["matches"][0]["distance"]

    assert nearest() == 0.5
    assert nearest("--config", write(setting, "config.yaml")) == distance


def test_unreadable_files_make_the_search_partial(search, write, cli, tmp_path):
    write("notes", "archive/README")
    write(encoded(WINDOWS[:3]) + b"\xff" * 40, "archive/damaged")
    found = search(status=1)
    assert found["partial"]
    assert sorted(map(os.path.basename, found["skipped"])) == ["README", "damaged"]
    assert found["matches"][0]["distance"] == 0
    inside = [
        "search",
        tmp_path / "query.pcap",
        tmp_path / "archive",
        "--index",
        tmp_path / "archive" / "index",
    ]
    assert "never written" in cli(*inside, status=2).err


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_answer_though_a_worker_is_killed(search, write, tmp_path):
    for copy in range(60):
        write(encoded(WINDOWS[160:390], FIRST_TICK + 1000 * (copy + 1)), f"archive/more{copy}")
    expected = search("--finalists", 8)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    address, index = f"tcp://127.0.0.1:{port}", tmp_path / "index"
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack, ThreadPoolExecutor() as pool:

        def dask(*arguments):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *quiet], cwd=tmp_path, stderr=subprocess.PIPE
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            next(line for line in process.stderr if b"Registered to" in line or b"Scheduler at" in line)
            return process

        dask("scheduler", "--port", port)
        workers = [dask("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        answer = pool.submit(search, "--finalists", 8, "--scheduler", address, "--index", index)
        eventually(lambda: len(list(index.glob("*.windows"))) >= 2)
        workers[0].kill()
        assert len(list(index.glob("*.windows"))) < 65
        assert answer.result() | {"indexed_files": 0} == expected


def test_the_cut_takes_only_the_matching_links_files(cli, write, tmp_path):
    for link, source in (("eth0", "10.0.0.1"), ("eth1", "10.0.0.2")):
        for part in range(2):
            packets = [
                (START + (20 * part + i) * WIDTH, ethernet(source)) for i in range(20) for _ in range(16)
            ]
            write(pcap(packets), f"links/{link}-{part}.pcap")
    query = write(pcap([(START, ethernet("10.0.0.1"))] * 20), "query.pcap")
    cut = json.loads(cli("search", query, tmp_path / "links", "--format", "json").out)["matches"][0]["cut"]
    assert (cut.count("eth0-"), cut.count("eth1-")) == (2, 0)
