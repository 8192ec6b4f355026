"""Writing a picture in the format that its name asks for, with what that format can carry over."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpp._errors import InputError, first_line, require
from bpp._files import atomic
from bpp.images.formats import WRITABLE
from bpp.images.picture import Picture


def require_fit(path: Path, original: Picture, scale: int) -> None:
    """Check, before any work, that the format of `path` can hold the result."""
    kind, side = WRITABLE[path.suffix.lower()], scale * max(original.pixels.shape[:2])
    require(original.alpha is None or kind.alpha, f"{path} cannot hold transparency; use .png or .tif")
    require(side <= (kind.longest_side or side), f"{path} cannot hold {side} pixels a side; use .png or .tif")


def write_picture(path: Path, values: NDArray[np.float32], original: Picture, data_range: float) -> float:
    """Write C×H×W floats at the depth of `original`, or the nearest that the format has.

    Returns the value that stands for white in the file.
    """
    kind, dtype = WRITABLE[path.suffix.lower()], original.pixels.dtype
    if kind.depths and dtype.name not in kind.depths:
        dtype = np.dtype(kind.depths[-1])
        data_range = 1.0 if dtype.kind == "f" else np.iinfo(dtype.name).max
    picture = original.with_floats(values, data_range, dtype)
    try:
        with atomic(path) as scratch, scratch.open("wb") as file:
            kind.codec.write(file, picture, kind.name)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or first_line(error)}") from error
    return float(data_range)
