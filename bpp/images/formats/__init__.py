"""The table of file formats. Each row names the module of this package that reads and writes it."""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import BinaryIO, Protocol, cast

from bpp.images.picture import Picture

_HEAD = 32


class Codec(Protocol):
    """What a format's module defines. It may raise anything for a damaged file."""

    def shape(self, path: Path) -> tuple[int, ...]:
        """Height, width and bands as stored, then the count of planes if it may have several, without decoding."""

    def read(self, path: Path) -> Picture: ...

    def write(self, file: BinaryIO, picture: Picture, name: str) -> None:
        """`picture` has one of the row's depths, and `name` is the row's."""


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    endings: tuple[str, ...]
    signature: bytes | None
    """A regular expression for the first bytes."""
    depths: tuple[str, ...] | None = ("uint8",)
    """The types that it is written in, of which the last stands in for any other. None is all; () is read-only."""
    alpha: bool = True
    longest_side: int | None = None
    kept: bool = False
    """Whether a picture written into a folder stays in this format, and does not become a PNG."""
    stacks: bool = False
    """Whether it holds planes, bands and NaN."""

    @property
    def codec(self) -> Codec:
        return cast(Codec, import_module(f"{__name__}.{self.module}"))


PNG = Format("PNG", "png", (".png",), rb"\x89PNG", ("uint8", "uint16"), kept=True)
OTHER = Format("other", "pillow", (".jfif", ".gif", ".pgm", ".ppm", ".avif", ".heic"), None, ())
"""Whatever no signature matches is left to Pillow."""

FORMATS = (
    PNG,
    Format("TIFF", "tiff", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", None, kept=True, stacks=True),
    Format("NPY", "npy", (".npy",), rb"\x93NUMPY", ("float64", "float32"), kept=True, stacks=True),
    Format("FITS", "fits", (".fits", ".fit", ".fts"), rb"SIMPLE  =", None, alpha=False, kept=True, stacks=True),
    Format("JPEG", "pillow", (".jpg", ".jpeg"), rb"\xff\xd8\xff", alpha=False, longest_side=65500),
    Format("WEBP", "pillow", (".webp",), rb".{8}WEBP", longest_side=16383),
    Format("BMP", "pillow", (".bmp",), rb"BM.{13}\0\0\0", alpha=False, kept=True),
    OTHER,
)

WRITABLE = {ending: row for row in FORMATS if row.depths != () for ending in row.endings}


def recognise(path: Path) -> Format:
    """The format of a file by its content, whatever its name. An unreadable file counts as `OTHER`."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
    except OSError:
        return OTHER
    return next((row for row in FORMATS if row.signature and re.match(row.signature, head, re.DOTALL)), OTHER)
