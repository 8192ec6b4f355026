"""NumPy's `.npy`: an H×W or H×W×C array."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from bpp._errors import require
from bpp.images.picture import Picture, from_array


def shape(path: Path) -> tuple[int, int, int]:
    stored = np.load(path, mmap_mode="r", allow_pickle=False).shape
    require(len(stored) in (2, 3), f"its array has the shape {stored}, not H×W or H×W×C")
    return stored[0], stored[1], stored[2] if stored[2:] else 1


def read(path: Path) -> Picture:
    return from_array(np.load(path, allow_pickle=False))


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    np.save(file, picture.squeezed())
