"""What several formats share: orientation, resolution, depth and colour codes."""

import re
import struct
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from bpp.images.picture import Picture
from bpp.runtime.storage import in_strips

ORIENTATION = ExifTags.Base.Orientation
DESCRIPTIVE_TAGS = (270, 271, 272, 305, 306, 315, 33432)  # description, make, model, software, date, artist, copyright
LAYOUT_TAGS = (256, 257, 282, 283, 296, 531)  # they repeat what the file itself says

COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_SRGB_CODES, _SRGB_GAMMA = bytes([1, 13, 0, 1]), 45455
_SRGB_PRIMARIES = (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)


def coded_colours(primaries: int, transfer: int) -> tuple[tuple[bytes, bytes], ...]:
    """ITU-T H.273's codes as PNG's chunk. 2 is unspecified, and viewers show video's usual curves, 1 and 6, as sRGB."""
    codes = bytes([1 if primaries == 2 else primaries, 13 if transfer in (1, 2, 6) else transfer, 0, 1])
    return () if codes == _SRGB_CODES else ((b"cICP", codes),)


def says_srgb(chunks: dict[bytes, bytes]) -> bool:
    """Whether PNG's colour chunks say what a viewer assumes without them."""
    if b"cICP" in chunks or b"sRGB" in chunks:
        return chunks.get(b"cICP", _SRGB_CODES) == _SRGB_CODES
    usual = {b"gAMA": (_SRGB_GAMMA,), b"cHRM": _SRGB_PRIMARIES}
    return all(
        len(chunks[name]) == 4 * len(values) and np.allclose(np.frombuffer(chunks[name], ">u4"), values, atol=100)
        for name, values in usual.items()
        if name in chunks
    )


def with_full_range(values: NDArray[Any], white: int) -> NDArray[Any]:
    """Unsigned integers, scaled so that `white` becomes their type's maximum."""
    top = np.iinfo(values.dtype).max
    if white == top:
        return values
    return in_strips(lambda part: np.rint(part * (top / white)).astype(values.dtype), values, axis=-values.ndim)


def valid_dpi(values: Any) -> tuple[float, float] | None:
    return (float(values[0]), float(values[1])) if values and float(values[0]) > 0 and float(values[1]) > 0 else None


def upright(picture: Picture, exif: Image.Exif) -> Picture:
    """Apply the EXIF orientation, and keep the other tags."""
    orientation = exif.pop(ORIENTATION, 1)
    transposed = orientation in (5, 6, 7, 8)

    def turn(array: NDArray[Any]) -> NDArray[Any]:
        array = array.swapaxes(0, 1) if transposed else array
        return array[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]

    try:
        tags = exif.tobytes() if len(exif) else None
    except (struct.error, TypeError, ValueError):  # malformed tags are no reason to lose the picture
        tags, picture = None, replace(picture, remarks=(*picture.remarks, "its EXIF is damaged, and is left out"))
    return replace(
        picture,
        pixels=turn(picture.pixels),
        alpha=None if picture.alpha is None else turn(picture.alpha),
        dpi=picture.dpi[::-1] if picture.dpi and transposed else picture.dpi,
        exif=tags,
        orientation=orientation if orientation in range(1, 9) else 1,
        xmp=picture.xmp and re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", picture.xmp),
    )
