"""Writing a picture in the format that its name asks for, with what that format can carry over."""

from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from bpp._errors import InputError, first_line, missing_library
from bpp._files import atomic
from bpp.images.formats import WRITABLE
from bpp.images.picture import Picture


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
    for name in ("exif", "xmp", "comment") if kind.largest_block else ():
        if len(getattr(picture, name) or b"") > (kind.largest_block or 0):  # `require_fit` has said so
            picture = replace(picture, **dict.fromkeys([name], cast(Any, None)))
    try:
        with atomic(path) as scratch, scratch.open("wb") as file:
            kind.codec.write(file, picture, kind.name)
    except ImportError as error:
        raise InputError(f"cannot write {path}: {missing_library(error)}") from error
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or first_line(error)}") from error
