"""Writing a picture in the format that its name asks for, with what that format can carry over."""

from pathlib import Path
from typing import Any

import numpy as np

from bpp._errors import InputError, first_line, require
from bpp._files import atomic
from bpp.images.formats import WRITABLE
from bpp.images.picture import Picture


def require_fit(path: Path, original: Picture, scale: int) -> list[str]:
    """Check, before any work, that the format of `path` can hold the result. Returns what it loses nevertheless."""
    kind, side = WRITABLE[path.suffix.lower()], scale * max(original.pixels.shape[-3:-1])
    require(original.alpha is None or kind.alpha, f"{path} cannot hold transparency; use .png or .tif")
    require(side <= (kind.longest_side or side), f"{path} cannot hold {side} pixels a side; use .png or .tif")
    require(kind.stacks or original.is_plain, f"{path} cannot hold several planes or bands; use .tif, .fits or .npy")
    _ = kind.codec  # its library may be missing
    header, lost = original.header, []
    if header and header.holds and header.format != kind.name:
        lost.append(f"{path} cannot hold its {header.holds}; a {header.format} file would")
    if not kind.stacks and original.is_float and not np.isfinite(original.pixels).all():
        lost.append(f"{path} cannot hold NaN, so any that is not inpainted is black; a TIFF file would")
    return lost


def depth_for(path: Path, original: Picture, data_range: float) -> tuple[np.dtype[Any], float]:
    """The type of `original`, or the nearest that the format has, and the value that stands for white in it."""
    kind, dtype = WRITABLE[path.suffix.lower()], original.pixels.dtype
    if not kind.depths or dtype.name in kind.depths:
        return dtype, data_range
    dtype = np.dtype(kind.depths[-1])
    return dtype, float(np.iinfo(dtype.name).max) if dtype.kind != "f" else data_range if original.header else 1.0


def write_picture(path: Path, picture: Picture) -> None:
    """`picture` has the type that `depth_for` gave."""
    kind = WRITABLE[path.suffix.lower()]
    try:
        with atomic(path) as scratch, scratch.open("wb") as file:
            kind.codec.write(file, picture, kind.name)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or first_line(error)}") from error
