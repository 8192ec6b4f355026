"""What a picture carries, against what a format holds. A loss of values is refused, and any other gets a line."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bpp.images.formats import FORMATS, WRITABLE, Carried, Format
from bpp.images.metadata import DESCRIPTIVE_TAGS, LAYOUT_TAGS, TEXT_CHUNKS, says_srgb
from bpp.images.picture import OVERSHOOT, Picture
from bpp.runtime.errors import InputError, require
from bpp.runtime.storage import strips

_VALUES = (Carried.ALPHA, Carried.PLANES)


def carried(picture: Picture) -> dict[Carried, int]:
    """With the size in bytes of those that a format may limit."""
    exif = Image.Exif()
    exif.load(picture.exif or b"")
    colour = {name: body for name, body in picture.chunks if name not in TEXT_CHUNKS}
    extremes = (picture.pixels.min(), picture.pixels.max()) if picture.is_float else ()
    present = {
        Carried.ALPHA: picture.alpha is not None,
        Carried.PLANES: not picture.is_plain,
        Carried.MISSING: picture.no_data is not None or not np.isfinite(extremes).all(),
        Carried.PROFILE: len(picture.icc_profile or b""),
        Carried.COLOUR_CODES: not says_srgb(colour),
        Carried.RESOLUTION: bool(picture.dpi),
        Carried.CREDITS: any(tag in exif for tag in DESCRIPTIVE_TAGS) and len(picture.exif or b""),
        Carried.EXIF: bool(set(exif) - {*DESCRIPTIVE_TAGS, *LAYOUT_TAGS}) and len(picture.exif or b""),
        Carried.XMP: len(picture.xmp or b""),
        Carried.COMMENT: len(picture.comment or b""),
        Carried.TEXTS: any(name in TEXT_CHUNKS for name, _ in picture.chunks),
    }
    return {item: int(size) for item, size in present.items() if size}


def require_fit(path: Path, original: Picture, dtype: np.dtype[Any], scale: int, data_range: float | None) -> list[str]:
    """Check, before any work, that the format of `path` can hold the result as `dtype`. Returns what it loses.

    A `data_range` is the user's own choice of white, so nothing beyond it is a reason to refuse.
    """
    kind, side = WRITABLE[path.suffix.lower()], scale * max(original.pixels.shape[-3:-1])
    _ = kind.codec  # its library may be missing
    items, white = carried(original), data_range or original.data_range()
    needed = {item: size for item, size in items.items() if item in _VALUES}
    lost = [item for item, size in items.items() if not kind.keeps(item, size)]
    own = original.pixels.dtype
    deep = _endings(needed, own)
    for item in (item for item in lost if item in _VALUES):
        raise InputError(f"{path} cannot hold {item}; use {deep}")
    require(side <= (kind.longest_side or side), f"{path} cannot hold {side} pixels a side; use .png or .tif")

    lines = []
    if dtype.kind != "f" and not (own.kind == dtype.kind and own.itemsize <= dtype.itemsize):
        require(
            data_range or not _exceeds(original, white),
            f"{path} would cut off its values under 0 or over {white:.6g}; use {deep}, or give --data-range",
        )
        lines.append(
            f"{path} holds {dtype} and not {own}, so 0 to {white:.6g} is scaled and rounded to that; {deep} keeps it"
        )
    for item in lost:
        large = ", which is too large for it" if item in kind.holds else ""
        lines.append(f"{path} cannot hold its {item}{large}; {_endings({**needed, item: items[item]})} can")
    if (header := original.header) and header.holds and header.format != kind.name:
        lines.append(f"{path} cannot hold its {header.holds}; a {header.format} file can")
    return lines


def _endings(items: dict[Carried, int], dtype: np.dtype[Any] | None = None) -> str:
    def suits(kind: Format) -> bool:
        deep = dtype is None or kind.depths is None or dtype.name in kind.depths
        return kind.depths != () and deep and all(kind.keeps(item, size) for item, size in items.items())

    return " or ".join([kind.endings[0] for kind in FORMATS if suits(kind)][:2]) or "no format with all its values"


def _exceeds(picture: Picture, white: float) -> bool:
    """Whether the scene itself, and not only its noise, lies beyond black or white. The picture is one plane."""
    values = picture.plane((0,) * len(picture.planes)).marked_floats(white)
    steps = np.abs(np.diff(values[:, :: 1 + values.shape[1] // 500]))
    margin = OVERSHOOT + 3 * (np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0)
    for part in (values[:, rows.start : rows.stop + 1] for rows in strips(values.shape)):
        for beyond in (part > 1 + margin, part < -margin):
            pairs = beyond[:, 1:] & beyond[:, :-1]
            if (pairs[..., 1:] & pairs[..., :-1]).any():
                return True
    return False
