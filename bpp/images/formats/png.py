"""PNG, at 8 or 16 bits. Pillow cuts 16-bit colour to 8 bits, so imagecodecs handles those pixels."""

from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from bpp.images.formats import pillow
from bpp.images.picture import Picture

_HEADER = 33  # the signature and the IHDR chunk
_DEPTH = 24  # where in that the bit depth is

shape = pillow.shape


def read(path: Path) -> Picture:
    with path.open("rb") as file:
        deep = file.read(_HEADER)[_DEPTH] == 16
    return pillow.read(path, imagecodecs.png_decode(path.read_bytes()) if deep else None)


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    if picture.pixels.dtype == np.uint8:
        pillow.write(file, picture, name)
        return
    # imagecodecs writes no metadata, so Pillow's chunks go into its file.
    with_metadata, bare = BytesIO(), BytesIO()
    Image.new("L", (1, 1)).save(with_metadata, name, **pillow.metadata(picture))
    Image.new("L", (1, 1)).save(bare, name)
    chunks = with_metadata.getvalue()[_HEADER : _HEADER + with_metadata.tell() - bare.tell()]
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(picture.squeezed())))
    file.write(encoded[:_HEADER] + chunks + encoded[_HEADER:])
