"""Has nfdump read the nfcapd files that `nfcapd.py` cannot: those of other layouts, and those compressed with LZO."""

import io
import os
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Generator, Iterator
from typing import IO

from netdensest.capture.batch import InputWarning
from netdensest.capture.logs.nfcapd import FILE_HEADER, is_readable, read_nfcapd
from netdensest.capture.logs.records import LogPart
from netdensest.capture.streams import ByteStream
from netdensest.errors import InputError

NEEDS_NFDUMP = (
    "is an nfcapd file of a kind that needs the program nfdump; install it, as with `sudo apt install nfdump`"
)
# These tags of nfdump(1) are also the names in its CSV. Unlike that, a custom format is the same in every version.
TAGS = "ts,te,tr,sa,da,sp,dp,pr,flg,ipkt,ibyt,opkt,obyt,ra,in,out,svln,dir"
# These options ask for no header, plain numbers and whole IPv6 addresses.
TEXT_OPTIONS = "-q", "-N", "-6", "-o", "fmt:%" + TAGS.replace(",", ",%")
MAX_REMARK_CHARS = 200
HARMLESS_REMARK = "Skip unknown record type 9"  # nfdump 1.7 says so of each sampler in a file of 1.6


def read_with_nfdump(file: IO[bytes], name: str) -> Iterator[LogPart]:
    """Yield the parts of a file, and then raise an InputError if nfdump failed.

    nfdump 1.7 rewrites the file in the form that `read_nfcapd` reads. Other versions print it, which is slower.
    """
    if not shutil.which("nfdump"):
        raise InputError(f"{name} {NEEDS_NFDUMP}")
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as errors:
        copy = os.path.join(folder, "copy")
        with _nfdump(file, errors, "-w", copy) as process:
            process.communicate()
        with open(copy, "a+b") as rewritten:
            rewritten.seek(0)
            if is_readable(os.pread(rewritten.fileno(), FILE_HEADER.size, 0)):
                has_rows = yield from _relayed(read_nfcapd(rewritten.read, name))
            else:
                with _nfdump(file, errors, *TEXT_OPTIONS) as process:
                    has_rows = yield from _relayed(_printed_parts(process, name))
        errors.seek(0)
        remarks = (line.decode(errors="replace").strip() for line in errors)
        remark = next((line for line in remarks if line and line != HARMLESS_REMARK), "")
    remark = remark.replace(f"/dev/fd/{file.fileno()}", name)[:MAX_REMARK_CHARS]
    if process.returncode or (remark and not has_rows):
        raise InputError(
            f"nfdump cannot read all of {name}: {remark or f'its exit status is {process.returncode}'}. "
            "Any records that it could read are used; check the file with `nfdump -v`, or try a later nfdump"
        )
    if remark:
        warning = InputWarning("nfdump_remark", f"nfdump has read {name}, and remarks: {remark}")
        yield LogPart(warnings=Counter([warning]))


def _relayed(parts: Iterator[LogPart]) -> Generator[LogPart, None, bool]:
    """Yield the parts, and return whether any had a record."""
    has_rows = False
    for part in parts:
        has_rows |= part.used > 0
        yield part
    return has_rows


def _printed_parts(process: "subprocess.Popen[bytes]", name: str) -> Iterator[LogPart]:
    from netdensest.capture.logs.tables import TableParser
    from netdensest.capture.logs.text import read_text

    assert isinstance(process.stdout, io.BufferedReader)
    stream = ByteStream(f"{TAGS}\n".encode(), process.stdout.readinto)
    return filter(None, read_text(stream, TableParser(is_utc=True), name))


def _nfdump(file: IO[bytes], errors: IO[bytes], *options: str) -> "subprocess.Popen[bytes]":
    """Start nfdump on a descriptor, so that nothing in a name can be taken for an option or a range of files."""
    return subprocess.Popen(
        ["nfdump", "-r", f"/dev/fd/{file.fileno()}", *options],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=errors,
        pass_fds=[file.fileno()],
        env=os.environ | {"TZ": "UTC", "LC_ALL": "C"},
    )
