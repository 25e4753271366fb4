"""Assembles the front end into one HTML file, with its scripts and styles inline."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from string import Template
from typing import Any

import msgspec

STYLES = "vendor/uPlot.min.css", "style.css"
SCRIPTS = (
    "vendor/uPlot.iife.min.js",
    "format.js",
    "charts.js",
    "episodes.js",
    "likeness.js",
    "talkers.js",
    "watches.js",
    "app.js",
)


def page(report: dict[str, Any] | None = None) -> bytes:
    """Returns the HTML. With `report` the page shows that data; without it, the page polls the daemon's API."""
    data = msgspec.json.encode(report).decode().replace("<", "\\u003c")  # no name can close the element
    return Template(_read("index.html")).substitute(_assets(), report=data).encode()


@cache
def _assets() -> dict[str, str]:
    """Returns the styles, the scripts, and a Content Security Policy that allows only those two."""
    style = "\n".join(map(_read, STYLES))
    script = f"/* uPlot\n{_read('vendor/uPlot.LICENSE')} */\n" + "\n".join(map(_read, SCRIPTS))
    policy = "default-src 'none'; connect-src 'self'; img-src data:; "
    policy += f"script-src {_hash(script)}; style-src {_hash(style)}"
    return {"style": style, "script": script, "policy": policy}


def _read(name: str) -> str:
    return files(__package__).joinpath("static", *name.split("/")).read_text("utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
