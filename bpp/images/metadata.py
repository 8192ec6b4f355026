"""What several formats share: orientation and resolution."""

import struct
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray
from PIL import ExifTags, Image

from bpp.images.picture import Picture

ORIENTATION = ExifTags.Base.Orientation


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
        tags = None
    return replace(
        picture,
        pixels=turn(picture.pixels),
        alpha=None if picture.alpha is None else turn(picture.alpha),
        dpi=picture.dpi[::-1] if picture.dpi and transposed else picture.dpi,
        exif=tags,
    )
