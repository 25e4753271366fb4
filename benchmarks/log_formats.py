"""Writes synthetic flows as each tool logs them. A writer yields the text piece by piece."""

import json
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

TCP = 6


class Flow(NamedTuple):
    """One direction of a flow. Its times are whole seconds."""

    start: int
    end: int
    source: str
    target: str
    source_port: int
    target_port: int
    protocol: int  # TCP or UDP
    packets: int
    octets: int

    @property
    def protocol_name(self) -> str:
        return "tcp" if self.protocol == TCP else "udp"


Flows = Iterable[Flow]


def date(seconds: int, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime(form)


def _table(separator: str, header: str, rows: Iterable[Iterable[object]]) -> Iterator[str]:
    yield header.replace(" ", separator) + "\n"
    yield from (separator.join(map(str, row)) + "\n" for row in rows)


def _lines(objects: Iterable[dict[str, Any]]) -> Iterator[str]:
    return (json.dumps(each) + "\n" for each in objects)


def nfdump_csv(flows: Flows) -> Iterator[str]:
    rows = (
        (date(f.start), date(f.end), f"{f.end - f.start}.000", *f[2:6], f.protocol_name, *f[7:])
        for f in flows
    )
    return _table(",", "ts te td sa da sp dp pr ipkt ibyt", rows)


ZEEK_NAMES = (
    "ts uid id.orig_h id.orig_p id.resp_h id.resp_p proto service duration orig_bytes resp_bytes conn_state local_orig "
    "local_resp missed_bytes history orig_pkts orig_ip_bytes resp_pkts resp_ip_bytes tunnel_parents"
)


def _zeek_rows(flows: Flows) -> Iterator[tuple[object, ...]]:
    for number, f in enumerate(flows):
        ends = f.source, f.source_port, f.target, f.target_port
        state = "-", float(f.end - f.start), 0, 0, "OTH", "-", "-", 0, "D"
        yield float(f.start), f"C{number}", *ends, f.protocol_name, *state, f.packets, f.octets, 0, 0, "-"


def zeek(flows: Flows) -> Iterator[str]:
    yield "#separator \\x09\n#path\tconn\n"
    yield from _table("\t", "#fields " + ZEEK_NAMES, _zeek_rows(flows))


def zeek_json(flows: Flows) -> Iterator[str]:
    pairs = (zip(ZEEK_NAMES.split(), row, strict=True) for row in _zeek_rows(flows))
    return _lines({name: value for name, value in row if value != "-"} for row in pairs)


AWS_NAMES = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes start end action "
    "log-status"
)


def aws_rows(flows: Flows) -> Iterator[tuple[object, ...]]:
    return ((2, 123456789012, "eni-0a1b2c3d", *f[2:], f.start, f.end, "ACCEPT", "OK") for f in flows)


def _aws_messages(flows: Flows) -> Iterator[str]:
    return (" ".join(map(str, row)) for row in aws_rows(flows))


def aws(flows: Flows) -> Iterator[str]:
    return _table(" ", AWS_NAMES, aws_rows(flows))


def cloudwatch_csv(flows: Flows) -> Iterator[str]:
    return _table(",", "timestamp message", ((1_700_000_000_000, row) for row in _aws_messages(flows)))


def cloudwatch_subscription(flows: Flows) -> Iterator[str]:
    """Firehose joins these objects with nothing between them."""
    for number, row in enumerate(_aws_messages(flows)):
        events = [{"id": str(number), "timestamp": 1_700_000_000_000, "message": row}]
        yield json.dumps({"messageType": "DATA_MESSAGE", "subscriptionFilters": ["all"], "logEvents": events})


def firehose(flows: Flows) -> Iterator[str]:
    return _lines({"message": row} for row in _aws_messages(flows))


def google(flows: Flows) -> Iterator[str]:
    def payload(f: Flow) -> dict[str, Any]:
        connection = dict(
            zip(("src_ip", "dest_ip", "src_port", "dest_port", "protocol"), f[2:7], strict=True)
        )
        times = {"start_time": date(f.start, "%FT%T.000000000Z"), "end_time": date(f.end, "%FT%T.000000000Z")}
        counts = {"packets_sent": str(f.packets), "bytes_sent": str(f.octets)}
        return {"connection": connection, "reporter": "DEST"} | times | counts

    return _lines({"insertId": str(number), "jsonPayload": payload(f)} for number, f in enumerate(flows))


def azure(flows: Flows) -> Iterator[str]:
    """Each flow is a row for its beginning, and one for its end."""
    yield '{"records":[{"flowLogVersion":4,"flowRecords":{"flows":[{"flowGroups":[{"rule":"all","flowTuples":[""'
    for f in flows:
        key = ",".join(map(str, f[2:7]))
        yield f',"{1000 * f.start},{key},I,B,NX,0,0,0,0","{1000 * f.end},{key},I,E,NX,{f.packets},{f.octets},0,0"'
    yield "]}]}]}}]}"


def suricata(flows: Flows) -> Iterator[str]:
    def event(f: Flow) -> dict[str, Any]:
        start, end = (date(each, "%FT%T.000000+0000") for each in (f.start, f.end))
        counts = {
            "pkts_toserver": f.packets,
            "pkts_toclient": 0,
            "bytes_toserver": f.octets,
            "bytes_toclient": 0,
        }
        ends = dict(zip(("src_ip", "dest_ip", "src_port", "dest_port"), f[2:6], strict=True))
        flow = {"proto": f.protocol_name.upper(), "flow": counts | {"start": start, "end": end}}
        return {"timestamp": end, "event_type": "flow"} | ends | flow

    return _lines(map(event, flows))


def goflow2(flows: Flows) -> Iterator[str]:
    names = "time_flow_start_ns time_flow_end_ns src_addr dst_addr src_port dst_port proto packets bytes"
    rows = ((f.start * 10**9, f.end * 10**9, *f[2:6], f.protocol_name.upper(), *f[7:]) for f in flows)
    exporter = {"type": "IPFIX", "sampling_rate": 0, "sampler_address": "192.0.2.1"}
    return _lines(exporter | dict(zip(names.split(), row, strict=True)) for row in rows)


def pmacct(flows: Flows) -> Iterator[str]:
    names = "timestamp_start timestamp_end ip_src ip_dst port_src port_dst ip_proto packets bytes"
    rows = (
        (date(f.start) + ".000000", date(f.end) + ".000000", *f[2:6], f.protocol_name, *f[7:]) for f in flows
    )
    return _lines({"event_type": "purge"} | dict(zip(names.split(), row, strict=True)) for row in rows)


def argus(flows: Flows) -> Iterator[str]:
    rows = (
        (
            date(f.start, "%Y/%m/%d %T.000000"),
            f"{f.end - f.start}.000000",
            f.protocol_name,
            *f[2:6],
            *f[7:],
            *f[7:],
        )
        for f in flows
    )
    return _table(
        ",", "StartTime Dur Proto SrcAddr DstAddr Sport Dport TotPkts TotBytes SrcPkts SrcBytes", rows
    )


WRITERS: dict[str, Callable[[Flows], Iterator[str]]] = {
    "nfdump's CSV": nfdump_csv,
    "Zeek": zeek,
    "Zeek's JSON": zeek_json,
    "AWS": aws,
    "CloudWatch's CSV": cloudwatch_csv,
    "CloudWatch through Firehose": cloudwatch_subscription,
    "Firehose": firehose,
    "Google Cloud": google,
    "Azure": azure,
    "Suricata": suricata,
    "goflow2": goflow2,
    "pmacct": pmacct,
    "Argus": argus,
}


def write_parquet(flows: Flows, path: Any) -> None:
    """As AWS writes it."""
    import pyarrow
    import pyarrow.parquet

    columns = map(list, zip(*aws_rows(flows), strict=True))
    table = pyarrow.table(dict(zip(AWS_NAMES.replace("-", "_").split(), columns, strict=True)))
    pyarrow.parquet.write_table(table, path, compression="gzip")
