"""Reads an nfcapd file through nfdump, which knows each of its layouts and compressions."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator

from netdensest.capture.logs.formats import NEEDS_NFDUMP, LogLayout
from netdensest.capture.logs.records import Parsed
from netdensest.capture.logs.text import read_text
from netdensest.errors import InputError

# These tags of nfdump(1) are also the names in its CSV. Unlike that, a custom format is the same in every version.
TAGS = "ts te sa da sp dp pr flg ipkt ibyt opkt obyt ra in out svln dir".split()  # noqa: SIM905
OPTIONS = (
    "-q",
    "-N",
    "-6",
    "-o",
    "fmt:" + ",".join(f"%{tag}" for tag in TAGS),
)  # no header, plain numbers, whole IPv6
MAX_MESSAGE_CHARS = 300


def read_nfcapd(path: str, name: str) -> Iterator[Parsed]:
    """Yield the parts of a file, and then raise an InputError if nfdump could not read all of it."""
    if not shutil.which("nfdump"):
        raise InputError(f"{name} {NEEDS_NFDUMP}")
    with open(path, "rb") as file, tempfile.TemporaryFile() as errors:
        # nfdump gets a descriptor, so that nothing in a name can be taken for an option or a range of files.
        descriptor_path = f"/dev/fd/{file.fileno()}"
        environment = os.environ | {"TZ": "UTC", "LC_ALL": "C"}
        with subprocess.Popen(
            ["nfdump", "-r", descriptor_path, *OPTIONS],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            pass_fds=[file.fileno()],
            env=environment,
        ) as process:
            assert process.stdout
            yield from read_text(process.stdout.read, name, LogLayout(",", TAGS))
        errors.seek(0)
        message = " ".join(errors.read(MAX_MESSAGE_CHARS).decode(errors="replace").split()).replace(
            descriptor_path, name
        )
    if process.returncode or message:
        raise InputError(
            f"nfdump cannot read all of {name}: {message or f'its exit status is {process.returncode}'}. "
            "Any records that it could read are used; check the file with `nfdump -v`, or try a later nfdump"
        )
