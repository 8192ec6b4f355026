"""The page as one file. Nothing here imports torch."""

import base64
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bpp.batch.page.views import Pair, Side, View, kernel_png
from bpp.operators.kernels import Kernel
from bpp.runtime.writing import writing

_MOST_BYTES, _LEAST_SHARE = 20_000_000, 250_000
_MARK = b'<meta name="generator" content="bpp">'
_TEXT_BYTES = 30_000
"""Allowed for each picture's words and kernel."""
_MOST_BYTES_A_PIXEL = 6
"""Colour and alpha that do not compress, in base 64."""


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


def shares_of_page(pixels: dict[str, float]) -> dict[str, int]:
    """The bytes for each picture, by the pixels of its two sides. What a small one cannot use goes to the others."""
    shares, left = {}, _MOST_BYTES
    for done, name in enumerate(sorted(pixels, key=pixels.__getitem__)):
        needed = _TEXT_BYTES + _MOST_BYTES_A_PIXEL * pixels[name]
        shares[name] = int(min(needed, max(_LEAST_SHARE, left / (len(pixels) - done))))
        left -= shares[name]
    return shares


def show(before: Side, after: Side, share: int, plane: str = "", kernel: Kernel | None = None) -> Shown:
    """Within `share` bytes of the page. `plane` says which one of a stack this is."""
    pair = Pair(before, after)
    notes = [plane and f"Plane shown: {plane}.", pair.stretch]
    blur = None if kernel is None or kernel.size == 1 else kernel_png(kernel)
    views = pair.views((max(share, _LEAST_SHARE) - _TEXT_BYTES) * 3 // 4)  # base 64 writes four bytes for three
    return Shown(views, list(filter(None, notes)), blur)


def show_cuts(cuts: dict[str, list[Side]], share: int, plane: str, kernel: Kernel) -> Shown:
    """As `show`, for several cuts through one volume, each with its name. They share the first one's stretch.

    A restored volume's peaks are far brighter than its input's, which is brightened so that it can be seen at all.
    """
    before, after = next(iter(cuts.values()))
    dim, bright = (float(np.nan_to_num(side.values()).max()) for side in (before, after))
    factor, first = max(1, int(bright / dim)) if dim > 0 else 1, Pair(before, after)
    budget, views = (max(share, _LEAST_SHARE) - _TEXT_BYTES) * 3 // 4 // len(cuts), []
    for name, (before, after) in cuts.items():
        own = Pair(before._replace(white=before.white / factor), after, first.levels).views(budget)
        views += [view._replace(label=f"{name}: {view.label.lower()}" if own[1:] else name) for view in own]
    brightened = f"The input's values are multiplied by {factor} first." if factor > 1 else ""
    return Shown(views, list(filter(None, [f"Plane shown: {plane}.", first.stretch, brightened])), kernel_png(kernel))


def write_page(path: Path, sections: list[Section], command: str, overwrite: bool = False) -> None:
    from jinja2 import Environment, PackageLoader, StrictUndefined  # every command imports this module

    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["png"] = lambda data: f"data:image/png;base64,{base64.b64encode(data).decode()}"
    environment.filters["rounded"] = lambda value: (
        f"{float(f'{value:.4g}'):.10g}" if isinstance(value, float) else value
    )
    with writing(path, overwrite or is_page) as file:
        for text in environment.get_template("page.html").generate(sections=sections, command=command):
            file.write(text.encode(errors="backslashreplace"))


def is_page(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK in file.read(200)
