"""The page as one file. Nothing here imports torch."""

import base64
import shlex
from pathlib import Path
from typing import Any, NamedTuple

from bpp._files import atomic
from bpp.batch.page.views import Pair, Side, View, kernel_png
from bpp.problem.kernels import Kernel

_MOST_BYTES, _LEAST_SHARE = 20_000_000, 250_000
_MARK = b'<meta name="generator" content="bpp">'
_TEXT_BYTES = 30_000
"""Allowed for each picture's words and kernel."""


class Shown(NamedTuple):
    """The pictures of one section."""

    views: list[View]
    notes: list[str]
    kernel: bytes | None


class Section(NamedTuple):
    name: str
    shown: Shown | None
    entry: dict[str, Any] | None
    """The report's. A picture that was restored earlier has none."""


def show(before: Side, after: Side, among: int, planes: int = 1, kernel: Kernel | None = None) -> Shown:
    """For a page of `among` pictures."""
    pair, share = Pair(before, after), max(_LEAST_SHARE, _MOST_BYTES // among)
    notes = [pair.stretch, f"This is one of {planes} planes." * (planes > 1)]
    blur = None if kernel is None or kernel.size == 1 else kernel_png(kernel)
    views = pair.views((share - _TEXT_BYTES) * 3 // 4)  # base 64 writes four bytes for three
    return Shown(views, list(filter(None, notes)), blur)


def write_page(path: Path, sections: list[Section], command: list[str]) -> None:
    from jinja2 import Environment, PackageLoader, StrictUndefined  # every command imports this module

    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["png"] = lambda data: f"data:image/png;base64,{base64.b64encode(data).decode()}"
    text = environment.get_template("page.html").generate(sections=sections, command=shlex.join(command))
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.writelines(text)


def is_page(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK in file.read(200)
