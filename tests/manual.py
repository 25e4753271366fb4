"""Reads the commands and the output that the manual shows."""

import re

from tests.needs import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.S | re.M)


def shows(output, page):
    """Whether the output has every part of the page's `text` blocks."""
    parts = [part for block in blocks(page, "text") for part in re.split("[…\n]", block)]
    return all(" ".join(part.split()) in " ".join(output.split()) for part in parts)
