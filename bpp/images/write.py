"""Writing a picture in the format that its name asks for, with what that format can carry over."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from bpp.images.exif import corrected_exif
from bpp.images.formats import FITS, TIFF, WRITABLE, Carried
from bpp.images.picture import Picture
from bpp.images.read import read_stack
from bpp.images.xmp import corrected_xmp
from bpp.runtime.errors import InputError, first_line, missing_library
from bpp.runtime.writing import writing


def depth_for(path: Path, original: Picture, data_range: float, wide: bool = False) -> tuple[np.dtype[Any], float]:
    """The type of `original`, or the nearest that the format has, and the value that stands for white in it.

    If it must be `wide`, a TIFF gets floats in the same units.
    """
    kind, dtype = WRITABLE[path.suffix.lower()], original.pixels.dtype
    if wide and kind is TIFF:
        return np.promote_types(dtype if original.is_float else np.float32, np.float32), data_range
    if not kind.depths or dtype.name in kind.depths:
        return dtype, data_range
    dtype = np.dtype(kind.depths[-1])
    return dtype, float(np.iinfo(dtype.name).max) if dtype.kind != "f" else data_range if original.header else 1.0


def write_picture(path: Path, picture: Picture, overwrite: bool = True) -> list[str]:
    """`picture` has the type that `depth_for` gave. Returns a warning for any metadata that had to be removed."""
    kind = WRITABLE[path.suffix.lower()]
    exif, from_exif = corrected_exif(picture)
    xmp, from_xmp = corrected_xmp(picture)
    removed = [*(from_exif if Carried.EXIF in kind.holds else []), *(from_xmp if Carried.XMP in kind.holds else [])]
    picture = replace(picture if kind is FITS else picture.upright(), exif=exif, xmp=xmp)
    for name in ("exif", "xmp", "comment") if kind.largest_block else ():
        if len(getattr(picture, name) or b"") > (kind.largest_block or 0):  # `require_fit` has said so
            picture = replace(picture, **dict.fromkeys([name], cast(Any, None)))
    try:
        with writing(path, overwrite) as file:
            removed += kind.codec.write(file, picture, kind.name) or []
    except ImportError as error:
        raise InputError(f"cannot write {path}: {missing_library(error)}") from error
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or first_line(error)}") from error
    if not removed:
        return []
    return [f"left out of {path}, since it would no longer be true: {'; '.join(dict.fromkeys(removed))}"]


def read_back(path: Path, original: Picture) -> Picture:
    """A file that was written from `original`, with its rows in the same order as that has them."""
    picture = read_stack(path, math.inf)
    return picture if picture.bottom_up == original.bottom_up else picture.flipped()
