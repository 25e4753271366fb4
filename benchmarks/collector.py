"""Has the real nfcapd or sfcapd store datagrams, without sending them. It needs a C compiler, for collector.c."""

import os
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from benchmarks.lab import free_port

LOOPBACK = 0x7F000001


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """A folder that lasts as long as the process, with the compiled library."""
    folder = tempfile.TemporaryDirectory()
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", Path(folder.name, "collector.so"), source], check=True)
    return folder


def collect(
    datagrams: Iterable[tuple[int, bytes]], path: Path, *options: str, program: str = "nfcapd"
) -> Path:
    """Store datagrams, each given with the IPv4 address of its sender, in a file of this name."""
    feed = b"".join(struct.pack("=I", len(each)) + sender.to_bytes(4) + each for sender, each in datagrams)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [program, "-b", "127.0.0.1", "-p", str(free_port()), "-w", folder, "-t", "86400", *options],
            input=feed,
            env=os.environ | {"LD_PRELOAD": str(Path(_scratch().name, "collector.so"))},
            capture_output=True,
            check=True,
            timeout=600,
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(max(Path(folder).glob("nfcapd.2*"), key=os.path.getsize), path)
    return path
