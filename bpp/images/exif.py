"""Keeping EXIF true of a picture that was turned upright, cropped or enlarged.

Its thumbnail is never carried over, since that shows the old pixels.
"""

import math
from collections.abc import MutableMapping
from numbers import Real
from typing import Any

from PIL import ExifTags, Image
from PIL.TiffImagePlugin import IFDRational

from bpp.images.picture import Picture

_TAG = ExifTags.Base
_SIZES = ((_TAG.ImageWidth, _TAG.ImageLength), (_TAG.ExifImageWidth, _TAG.ExifImageHeight), (0x1001, 0x1002))
"""Width and height, in the main tags, the camera's, and those for interoperability."""
_RESOLUTIONS = ((_TAG.XResolution, _TAG.YResolution), (_TAG.FocalPlaneXResolution, _TAG.FocalPlaneYResolution))
_PLACES = (0x9214, _TAG.SubjectLocation)
"""The subject's area and its centre: a column and a row, and then perhaps a diameter, or a width and a height."""
_OLD_PIXELS = (273, 278, 279, 513, 514, _TAG.CompressedBitsPerPixel, _TAG.ImageUniqueID)
"""Where the old pixels and their thumbnail were stored, how well they were compressed, and their identifier."""


def corrected_exif(picture: Picture) -> tuple[bytes | None, list[str]]:
    """The EXIF for this picture's pixels, and the names of what had to be removed."""
    if not picture.exif:
        return None, []
    exif, removed = Image.Exif(), []
    exif.load(picture.exif)
    camera = exif.get_ifd(ExifTags.IFD.Exif) if ExifTags.IFD.Exif in exif else {}
    groups: list[MutableMapping[int, Any]] = [exif, camera]
    groups += [exif.get_ifd(ExifTags.IFD.Interop)] if ExifTags.IFD.Interop in camera else []
    for tags in groups:
        for tag in _OLD_PIXELS:
            tags.pop(tag, None)
        for pair in _SIZES:
            tags.update({tag: side for tag, side in zip(pair, picture.size, strict=True) if tag in tags})
        for pair in _RESOLUTIONS:
            known = {tag: tags.pop(tag) for tag in pair if tag in tags}
            names = dict(zip(pair, pair[::-1] if picture.orientation > 4 else pair, strict=True))
            for tag, value in known.items():
                tags[names[tag]] = _scaled(value, picture.grid.zoom)
    for tag in (tag for tag in _PLACES if tag in camera):
        if place := _moved(camera.pop(tag), picture):
            camera[tag] = place
        else:
            removed.append("EXIF position of the subject")
    if picture.grid.cropped and camera.pop(_TAG.FocalLengthIn35mmFilm, None):
        removed.append("EXIF focal length for 35 mm film")
    return exif.tobytes(), removed


def _scaled(resolution: Any, zoom: float) -> Any:
    if zoom == 1 or not isinstance(resolution, Real) or not math.isfinite(resolution):
        return resolution
    return IFDRational(round(100 * float(resolution) * zoom), 100)


def _moved(place: Any, picture: Picture) -> tuple[int, ...] | None:
    """None if it is outside the picture now, or the picture was turned: EXIF counts it before that."""
    if picture.orientation != 1 or not isinstance(place, tuple) or len(place) < 2:
        return None
    grid, (width, height) = picture.grid, picture.size
    column, row = (round(grid.zoom * at + shift) for at, shift in zip(place[:2], grid.shift[::-1], strict=True))
    moved = (column, row, *(round(grid.zoom * length) for length in place[2:]))
    return moved if 0 <= column < width and 0 <= row < height and max(moved) < 2**16 else None
