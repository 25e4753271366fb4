"""These tests cover what each tool's records mean beyond the names of their fields."""

import json

import pytest

from benchmarks.log_formats import AWS_NAMES, WRITERS, ZEEK_NAMES, Flow
from benchmarks.logs import START
from netdensest.capture.headers import UNKNOWN
from netdensest.capture.protocols import ACK, SYN
from netdensest.capture.tcp_flags import with_syns_apart
from netdensest.settings.units import SECOND
from tests.capture.logs import read

A, B = "198.51.100.1", "192.0.2.9"
FLOW = Flow(START, START + 20, A, B, 40000, 443, 6, 10, 1000)


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def object_of(name):
    return json.loads(next(WRITERS[name]([FLOW])))


def zeek(*changes, path="conn"):
    usual = dict.fromkeys(ZEEK_NAMES.split(), "-") | object_of("Zeek's JSON")
    rows = ["#fields", *usual], *(map(str, (usual | change).values()) for change in changes)
    return f"#path\t{path}\n" + "".join("\t".join(row) + "\n" for row in rows)


def aws(*changes, more=""):
    usual = dict(zip(AWS_NAMES.split(), list(WRITERS["AWS"]([FLOW]))[1].split(), strict=True))
    usual |= dict.fromkeys(more.split(), "-")
    rows = usual, *(map(str, (usual | change).values()) for change in changes)
    return "".join(" ".join(row) + "\n" for row in rows)


def test_zeek_counts_a_tunnels_packets_once(write):
    outer = {"id.orig_h": "10.0.0.1", "proto": "udp", "id.resp_p": 4789, "service": "vxlan"}
    found = read(write(zeek({"tunnel_parents": "Couter"}, outer), "conn.log"))
    assert (found.sent, found.rows["duplicate"]) == ({A: 10}, 1)


def test_zeeks_open_connections_count_once_and_its_other_logs_are_passed_over(write, tmp_path, caplog):
    write(zeek({"duration": 300, "orig_pkts": 30}), "logs/conn.log")
    write(zeek({"duration": 100, "orig_pkts": 20}, {"id.orig_h": "10.0.0.1"}, path="open_conn"), "logs/x.log")
    write(lines(object_of("Zeek's JSON") | {"duration": 200, "orig_pkts": 25}), "logs/open_conn.log")
    write(f"#separator \\x09\n#path\tntp\n#fields\tts\tid.orig_h\n{START}\t{A}\n", "logs/ntp.log")
    write(lines({"ts": START, "query": "example.com"}), "logs/dns.log")
    assert read(tmp_path / "logs").sent == {A: 30, "10.0.0.1": 10}
    assert "skipped" not in caplog.text


@pytest.mark.parametrize("count", ["-", 0])
def test_a_side_that_zeeks_history_shows_has_sent_a_packet(write, count):
    uncounted = dict.fromkeys(("orig_pkts", "resp_pkts", "orig_ip_bytes", "resp_ip_bytes"), count)
    found = read(write(zeek(*(uncounted | {"history": each} for each in ("S", "Sr", "-"))), "log"))
    assert (found.sent, found.rows["empty_record"]) == ({A: 2, B: 1}, 1)


@pytest.mark.parametrize("source", ["0.0.0.0", "::"])
def test_an_unspecified_source_is_not_malformed(write, source):
    assert +read(write(zeek({}, {"id.orig_h": source}), "log")).batch.skipped == {"not_ip": 10}


@pytest.mark.parametrize(
    ("row", "flags"),
    [
        ({"action": "REJECT", "packets": 9, "bytes": 540, "tcp-flags": 2}, SYN),
        ({"packets": 3, "bytes": 180, "tcp-flags": 2}, SYN),
        ({"packets": 900, "bytes": 50_000, "tcp-flags": 0}, ACK),
        ({"packets": 900, "bytes": 50_000, "tcp-flags": 1}, UNKNOWN),
    ],
)
def test_aws_leaves_out_the_ack_flag_which_attempts_never_had(write, row, flags):
    headers = read(write(aws(row, more="tcp-flags"), "log")).batch.headers
    assert set(with_syns_apart(headers)["flags"]) == {flags}


def test_an_accepted_connection_in_aws_is_one_syn_and_other_packets(write):
    found = read(write(aws({"packets": 900, "bytes": 50_000, "tcp-flags": 2}, more="tcp-flags"), "log"))
    assert set(found.batch.headers["record_packets"]) == {900}


def test_aws_names_the_real_hosts_and_its_gaps(write):
    no_data = dict.fromkeys(AWS_NAMES.split()[3:10], "-")
    rows = (
        {"pkt-srcaddr": "203.0.113.1"},
        {},
        no_data | {"log-status": "NODATA"},
        no_data | {"log-status": "SKIPDATA"},
    )
    found = read(write(aws(*rows, more="pkt-srcaddr"), "log"))
    assert (found.sent, found.rows["empty_record"], [*found.warnings]) == (
        {"203.0.113.1": 10, A: 10},
        2,
        ["log_gaps"],
    )


def test_a_flow_that_a_cloud_logs_at_both_ends_causes_a_warning_with_a_cure(write):
    leaving, arriving = (
        {"interface-id": f"eni-{way}", "flow-direction": way} for way in ("egress", "ingress")
    )
    assert not read(write(aws(leaving, arriving | {"srcport": 1}, more="flow-direction"), "log")).warnings
    entry = object_of("Google Cloud")
    google = lines(entry, {"jsonPayload": entry["jsonPayload"] | {"reporter": "SRC"}})
    for log in (aws(leaving, arriving, more="flow-direction"), google):
        assert "count twice; --direction in" in read(write(log, "log")).warnings["several_hops"]
        found = read(write(log, "log"), direction="in")
        assert (found.sent, found.warnings) == ({A: 10}, {})


def test_azure_counts_since_the_last_row_and_a_denied_flow_is_a_packet(write):
    key = f"{A},{B},40000,443,T,I"
    rows = [
        f"{START},{key},A,B,,,,",
        f"{START + 300},{key},A,C,3000,300000,30,3000",
        f"{START + 400},{key},A,E,1000,100000,0,0",
        f"{START},10.0.0.1,{B},1,22,T,I,D,B,,,,",
    ]
    first_version = [f"{START},10.0.0.2,{B},1,22,T,I,A"]
    found = read(
        *(write(json.dumps({"records": [{"flowTuples": each}]}), each[0]) for each in (rows, first_version))
    )
    assert found.sent == {A: 4000, B: 30, "10.0.0.1": 1, "10.0.0.2": 1}
    assert found.batch.weights().max() <= 100


def test_suricata_counts_each_flow_once_with_the_flags_of_each_side(write):
    flow = object_of("Suricata") | {"tcp": {"tcp_flags_ts": "02", "tcp_flags_tc": "12"}}
    flow["flow"] |= {"pkts_toserver": 1, "pkts_toclient": 1}
    netflow = flow | {
        "event_type": "netflow",
        "flow": None,
        "netflow": flow["flow"] | {"pkts": 7, "bytes": 700},
    }
    stats = {
        "timestamp": flow["timestamp"],
        "event_type": "stats",
        "stats": {"names": [{"a": 1}, {"b": "x" * 20_000}]},
    }
    found = read(write(lines(stats, flow | {"event_type": "alert"}, netflow, flow), "eve.json"))
    assert (found.sent, found.rows) == ({A: 1, B: 1}, {"used": 1, "duplicate": 1, "other_event": 2})
    assert sorted(found.batch.headers["flags"]) == [SYN, SYN | ACK]
    assert read(write(lines(netflow), "eve.json")).sent == {A: 7}


def test_the_settings_for_exporters_apply_to_a_log(write):
    sampled = object_of("goflow2") | {"sampling_rate": 100}
    other = object_of("goflow2") | {"sampler_address": "192.0.2.2", "src_addr": "10.0.0.1"}
    path = write(lines(sampled, other, sampled | {"src_addr": ""}), "log")
    assert (read(path).sent, +read(path).batch.skipped) == ({A: 1000, "10.0.0.1": 10}, {"not_ip": 1000})
    assert read(path, sample_rate=3).sent == {A: 1000, "10.0.0.1": 30}
    assert read(path, exporter_rates="192.0.2.1=5").sent == {A: 50, "10.0.0.1": 10}
    found = read(path, exporters="192.0.2.2")
    assert (found.sent, found.rows) == ({"10.0.0.1": 10}, {"used": 1, "exporter_not_allowed": 2})


def test_the_time_of_arrival_replaces_that_of_a_wrong_clock(write):
    right = object_of("goflow2") | {"time_received_ns": (START + 30) * SECOND}
    wrong = [
        right | {"time_flow_start_ns": at * SECOND, "time_flow_end_ns": (at + 5) * SECOND}
        for at in (9, START + 10**6)
    ]
    times = read(write(lines(right, right, right, *wrong), "log")).batch.time // SECOND - START
    assert times.min() >= 0 and times.max() <= 30
    replayed = right | {"time_received_ns": (START + 10**6) * SECOND}
    assert read(write(lines(replayed), "log")).batch.time[0] == START * SECOND


def test_pmaccts_markers_are_no_flows_and_its_csv_is_read(write):
    found = read(
        write(lines({"event_type": "purge_init"}, object_of("pmacct") | {"sampling_rate": 3}), "log")
    )
    assert (found.sent, found.rows) == ({A: 30}, {"used": 1, "other_event": 1})
    row = f"{A},2023-11-15 00:00:00.0,0000-00-00 00:00:00.0,4"
    table = f"--START (7)--\nSRC_IP,TIMESTAMP_START,TIMESTAMP_END,PACKETS\n{row}\n"
    assert read(write(table + "--END (7)--\n", "log")).rows == {"used": 1, "other_line": 3}


def test_argus_has_totals_names_and_other_protocols(write):
    rows = [
        "StartTime,Dur,Proto,SrcAddr,Sport,DstAddr,Dport,State,TotPkts,TotBytes,SrcBytes",
        f"{START}.5,0,man,0,0,0,0,STA,0,0,0",
        f"{START}.5,1,tcp,{A},0x9c40,{B},443,S_SA,10,1000,200",
        f"{START}.5,1,arp,{A},,{B},,CON,2,120,60",
        f"{START}.5,1,llc,0:1b:2c:3d:4e:5f,,1:80:c2:0:0:0,,INT,1,60,60",
    ]
    found = read(write("\n".join(rows), "log"))
    assert (found.sent, +found.batch.skipped, found.rows["other_event"]) == ({A: 2, B: 8}, {"not_ip": 3}, 1)
    assert set(found.batch.headers["source_port"]) == {40000, 443}
    assert "divided as their bytes are" in found.warnings["estimated_packets"]


def test_argus_without_sides_causes_a_warning_and_its_decimals_are_no_thousands(write):
    found = read(write(f"StartTime,SrcAddr,DstAddr,TotPkts\n{START},{A},{B},251.000\n", "log"))
    assert found.sent == {A: 251} and "as the initiator's" in found.warnings["estimated_packets"]


@pytest.mark.parametrize(
    ("row", "packets"),
    [
        ({"jsonPayload": object_of("Google Cloud")["jsonPayload"] | {"packets_dropped": "5"}}, 15),
        ({"firewall_name": "edge", "event": object_of("Suricata")}, 10),
        (object_of("goflow2") | {"type": "SFLOW_5", "packets": None, "bytes": 1518}, 1),
        (
            {
                "records": [
                    {
                        "flowTuples": [
                            f"{START}000,{A},{B},1,53,17,O,E,NX,2,288,0,0,822134362,10.26.252.5,4890"
                        ]
                    }
                ]
            },
            2,
        ),
    ],
)
def test_further_forms_of_a_row(write, row, packets):
    assert read(write(lines(row), "log")).sent == {A: packets}


def test_a_damaged_row_inside_nested_json_is_counted(write):
    for name in ("Azure", "CloudWatch through Firehose"):
        text = "".join(WRITERS[name]([FLOW, FLOW._replace(start=START + 1, source="10.0.0.1")]))
        found = read(
            write(
                text.replace(f'"{START + 1}', '"x').replace('"2 123456789012 eni-0a1b2c3d 10.', '"x'), "log"
            )
        )
        assert found.rows["malformed_flow"] == 1
