"""NumPy's `.npy`. It names no axes, and says of no band that it is alpha."""

import math
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bpp.images.picture import Header, Picture, from_array, guess_axes
from bpp.runtime.storage import new_array


def shape(path: Path) -> tuple[int, ...]:
    stored = np.load(path, mmap_mode="r", allow_pickle=False).shape
    *planes, height, width, bands = stored if "S" in guess_axes(stored) else (*stored, 1)
    return height, width, bands, math.prod(planes)


def read(path: Path) -> Picture:
    stored = np.load(path, mmap_mode="r", allow_pickle=False)
    values = new_array((stored.size,), stored.dtype)
    with path.open("rb") as file:
        file.seek(stored.offset)
        file.readinto(values.view(np.uint8).data)
    picture = from_array(values.reshape(stored.shape, order="F" if np.isfortran(stored) else "C"), alpha=False)
    is_photo = picture.pixels.dtype == np.uint8 and picture.is_plain
    return picture if is_photo else replace(picture, header=Header("NPY"))


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    array = picture.array()
    np.save(file, picture.stored() if picture.header else array[..., 0] if array.shape[-1] == 1 else array)
    file.write(f"# {picture.origin}\n".encode() if picture.origin else b"")  # NumPy stops at the array's end
