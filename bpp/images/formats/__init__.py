"""The table of file formats. Each row names the module of this package that reads and writes it."""

import bz2
import gzip
import os
import re
import zlib
from dataclasses import dataclass
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, Protocol, cast

from bpp.images.picture import Picture

PACKED_ENDINGS = (".gz", ".bz2")

_HEAD = 512


class Carried(StrEnum):
    """What a picture may carry besides its pixels, in the words of the line that says it is lost."""

    ALPHA = "transparency"
    PLANES = "several planes or bands"
    MISSING = "missing-data marks"
    PROFILE = "ICC profile"
    COLOUR_CODES = "gamma and primaries"
    RESOLUTION = "resolution"
    CREDITS = "EXIF texts"
    EXIF = "EXIF camera data"
    XMP = "XMP"
    COMMENT = "comment"
    TEXTS = "PNG texts"


class Codec(Protocol):
    """What a format's module defines. It may raise anything for a damaged file."""

    def shape(self, path: Path) -> tuple[int, ...]:
        """Height, width and bands as stored, then the count of planes if it may have several, without decoding."""

    def read(self, path: Path) -> Picture: ...

    def write(self, file: BinaryIO, picture: Picture, name: str) -> list[str] | None:
        """`picture` has one of the row's depths, and `name` is the row's. A read-only format needs none.

        It corrects what the picture's `header` says for its `grid`, and returns the names of what it had to remove.
        It puts the picture's `origin`, as plain text, where other programs pass over it.
        """


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    endings: tuple[str, ...]
    signature: bytes | None
    """A regular expression for the first bytes."""
    depths: tuple[str, ...] | None = ("uint8",)
    """The types that it is written in, of which the last stands in for any other. None is all; () is read-only."""
    holds: tuple[Carried, ...] = (Carried.ALPHA,)
    """What it is written with. A `Header` of the format's own name is kept too."""
    longest_side: int | None = None
    largest_block: int | None = None
    """The bytes that one piece of metadata, other than the profile, may take."""
    kept: bool = False
    """Whether a picture written into a folder stays in this format, and does not become a PNG."""

    @property
    def has_series(self) -> bool:
        """Whether it is a microscope's own, of which `FILE:INDEX` names one series, and which comes out as OME-TIFF."""
        return self.module == "microscopes"

    @property
    def decoded_whole(self) -> bool:
        return self.module not in ("tiff", "npy", "fits")

    @property
    def codec(self) -> Codec:
        return cast(Codec, import_module(f"{__name__}.{self.module}"))

    def keeps(self, item: Carried, size: int = 1) -> bool:
        return item in self.holds and (item == Carried.PROFILE or size <= (self.largest_block or size))


_PHOTO = (Carried.PROFILE, Carried.CREDITS, Carried.EXIF, Carried.XMP)
_STACK = (Carried.PLANES, Carried.MISSING)
_RAW_ENDINGS = ".dng .nef .nrw .cr2 .cr3 .crw .arw .sr2 .raf .orf .rw2 .rwl .pef .srw .mrw .3fr .iiq .erf"
_OTHER_ENDINGS = ".gif .tga .psd .qoi .pcx .sgi .rgb .ras .ico .dds .xbm .xpm"

PNG = Format(
    "PNG",
    "png",
    (".png",),
    rb"\x89PNG",
    ("uint8", "uint16"),
    tuple(item for item in Carried if item not in _STACK),
    kept=True,
)
TIFF = Format(
    "TIFF",
    "tiff",
    (".tif", ".tiff"),
    rb"II[*+]\0(?!....CR)|MM\0[*+]",
    None,
    (Carried.ALPHA, *_STACK, Carried.PROFILE, Carried.RESOLUTION, Carried.CREDITS, Carried.XMP),
    kept=True,
)
FITS = Format("FITS", "fits", (".fits", ".fit", ".fts"), rb"SIMPLE  =", None, _STACK, kept=True)
RAW = Format(
    "camera raw",
    "raw",
    tuple(_RAW_ENDINGS.split()),
    rb"II\*\0....CR|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0|II\x1a\0\0\0HEAPCCDR|\0MRM",
    (),
)
OTHER = Format("other", "pillow", tuple(_OTHER_ENDINGS.split()), None, ())
"""Whatever no signature matches is left to Pillow."""

FORMATS = (
    PNG,
    TIFF,
    Format("NPY", "npy", (".npy",), rb"\x93NUMPY", ("float64", "float32"), (Carried.ALPHA, *_STACK), kept=True),
    FITS,
    Format(
        "JPEG",
        "pillow",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        holds=(*_PHOTO, Carried.RESOLUTION, Carried.COMMENT),
        longest_side=65500,
        largest_block=65504,
    ),
    Format("WEBP", "pillow", (".webp",), rb".{8}WEBP", holds=(Carried.ALPHA, *_PHOTO), longest_side=16383),
    Format("BMP", "pillow", (".bmp",), rb"BM.{13}\0\0\0", holds=(Carried.RESOLUTION,), kept=True),
    Format("AVIF", "deep", (".avif",), rb"....ftyp(....){0,5}avi[fs]", ()),
    Format("HEIC", "heif", (".heic", ".heif", ".hif"), rb"....ftyp(he[iv][cxms]|m[is]f1)", ()),
    Format("JPEG 2000", "deep", (".jp2", ".j2k", ".j2c", ".jpf", ".jpx"), rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", ()),
    Format("Netpbm", "deep", (".ppm", ".pgm", ".pbm", ".pnm", ".pfm"), rb"P[1-6f]\s+[\d#]", ()),
    Format("ND2", "microscopes", (".nd2",), rb"\xda\xce\xbe\x0a", ()),
    Format("CZI", "microscopes", (".czi",), rb"ZISRAWFILE", ()),
    Format("LIF", "microscopes", (".lif",), rb"\x70\0\0\0....\x2a", ()),
    Format("MRC", "microscopes", (".mrc", ".mrcs"), rb".{208}MAP[ \0]", ()),
    RAW,
    OTHER,
)

WRITABLE = {ending: row for row in FORMATS if row.depths != () for ending in row.endings}


def split_series(path: Path) -> tuple[Path, int | None]:
    """The file and the series, counted from 0, that `FILE:INDEX` names. Any other path is a file, with no series."""
    named = re.fullmatch(r"(.+):(\d{1,9})", path.name)
    if named and not os.path.lexists(path) and recognise(path.with_name(named[1])).has_series:
        return path.with_name(named[1]), int(named[2])
    return path, None


def open_unpacked(path: Path) -> BinaryIO:
    """Open a file for reading, through gzip or bzip2 if it is packed by one of those."""
    with path.open("rb") as file:
        head = file.read(3)
    openers: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}
    return cast(BinaryIO, openers.get(head, open)(path, "rb"))


def first_bytes(path: Path, unpacked: bool = False) -> bytes:
    """Enough for any signature. An unreadable file has none."""
    try:
        with open_unpacked(path) if unpacked else path.open("rb") as file:
            return file.read(_HEAD)
    except (OSError, EOFError, zlib.error):
        return b""


def recognise(path: Path) -> Format:
    """The format of a file by its content, whatever its name. An unreadable file counts as `OTHER`."""
    if first_bytes(path, unpacked=True).startswith(b"SIMPLE  ="):  # only FITS is commonly stored packed
        return FITS
    head = first_bytes(path)
    kind = next((row for row in FORMATS if row.signature and re.match(row.signature, head, re.DOTALL)), OTHER)
    if kind is TIFF:  # as most raw files are, with a preview for their first page
        from bpp.images.formats.tiff import is_raw

        return RAW if is_raw(path, named=path.suffix.lower() in RAW.endings) else TIFF
    return kind
