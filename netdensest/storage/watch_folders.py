"""Where each watch has its folder in a state folder."""

import hashlib
from pathlib import Path
from urllib.parse import quote, unquote

WATCHES = "watches"  # the folder that holds a folder for each named watch
MAX_FOLDER_NAME_CHARS = 200  # file systems allow 255 bytes
HASHED_NAME_PREFIX_CHARS = 100  # a longer name is cut to this, and a hash of it is appended


def watch_folder(state_dir: Path, watch: str | None) -> Path:
    """Return the folder of a watch. Its name is escaped, so that it cannot lead elsewhere or to another's folder."""
    if watch is None:
        return state_dir
    name = quote(watch, safe="")
    if len(name) > MAX_FOLDER_NAME_CHARS:
        name = f"{name[:HASHED_NAME_PREFIX_CHARS]}%-{hashlib.sha256(watch.encode()).hexdigest()}"
    return state_dir / WATCHES / f"watch-{name}"


def stored_watches(state_dir: Path) -> list[str]:
    """Return the names of the watches that have a folder. A name that `watch_folder` shortened stays so."""
    return sorted(unquote(path.name.removeprefix("watch-")) for path in state_dir.glob(f"{WATCHES}/watch-*"))
