"""PNG, at 8 or 16 bits. Pillow cuts 16-bit colour and misreads some colour keys, so imagecodecs does those.

It is imported only then, since clusters often lack it.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import NDArray
from PIL import Image

from bpp.images.formats import pillow
from bpp.images.metadata import COLOUR_CHUNKS, TEXT_CHUNKS
from bpp.images.picture import Grid, Picture
from bpp.runtime.storage import converted

_SIGNATURE, _HEADER = 8, 33  # the second takes in the IHDR chunk
_DEPTH, _KIND = 24, 25
_GREY, _PALETTE = 0, 3
_XMP, _COMMENT = b"XML:com.adobe.xmp\0", b"Comment\0"
_READ_BY_PILLOW = (_XMP, b"Raw profile type exif\0")
_GEOMETRY = re.compile(
    rb"(exif|tiff):\w*(Width|Length|Height|Dimension|[XY]Resolution|Orientation|SubjectArea)\0|exif:thumbnail:|Thumb::"
    rb"|Raw profile type (xmp|APP1|8bim)\0"
)
"""The keys under which ImageMagick and file managers repeat what EXIF says of the pixels."""
_ORIGIN = b"bpPO"
"""A private chunk. Its name tells editors to drop it when they change the pixels."""

shape = pillow.shape


def read(path: Path) -> Picture:
    data = path.read_bytes()
    chunks = [chunk for chunk in _chunks(data) if chunk[0] in (b"tRNS", *COLOUR_CHUNKS, *TEXT_CHUNKS)]
    keyed = data[_KIND] != _PALETTE and b"tRNS" in dict(chunks)
    decoded = None
    if keyed or (data[_DEPTH] == 16 and data[_KIND] != _GREY):
        import imagecodecs

        decoded = imagecodecs.png_decode(data)
    picture = pillow.read(path, decoded)
    comment = next((chunk for chunk in chunks if chunk[0] == b"tEXt" and chunk[1].startswith(_COMMENT)), None)
    kept = [
        one for one in chunks if one[0] != b"tRNS" and one is not comment and not one[1].startswith(_READ_BY_PILLOW)
    ]
    return replace(picture, chunks=tuple(kept), comment=comment and comment[1].removeprefix(_COMMENT))


def write(file: BinaryIO, picture: Picture, name: str) -> list[str]:
    """Neither library writes all the metadata, so it is put between the header and the pixels."""
    moved = picture.grid != Grid() or picture.orientation != 1
    kept = [one for one in picture.chunks if not (moved and one[0] in TEXT_CHUNKS and _GEOMETRY.match(one[1]))]
    small, chunks = BytesIO(), [*kept, *([(_ORIGIN, picture.origin.encode())] if picture.origin else [])]
    Image.new("L", (1, 1)).save(small, name, **pillow.metadata(picture))
    chunks += [chunk for chunk in _chunks(small.getvalue()) if chunk[0] in (b"iCCP", b"pHYs", b"eXIf")]
    chunks += [(b"iTXt", _XMP + bytes(4) + picture.xmp)] if picture.xmp else []
    chunks += [(b"tEXt", _COMMENT + picture.comment.replace(b"\0", b""))] if picture.comment else []
    encoded = _encoded(converted(picture.squeezed()))
    file.write(encoded[:_HEADER])
    for kind, body in chunks:
        file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body)))
    file.write(memoryview(encoded)[_HEADER:])
    return ["PNG texts on its size, resolution or thumbnail"] if len(kept) < len(picture.chunks) else []


def _encoded(array: NDArray[Any]) -> bytes:
    if array.itemsize > 1 and array.ndim > 2:
        import imagecodecs

        return bytes(imagecodecs.png_encode(array))
    buffer = BytesIO()
    Image.fromarray(array).save(buffer, "PNG", compress_type=zlib.Z_RLE)  # as small on photos, and far quicker
    return buffer.getvalue()


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """All but the pixels."""
    start, kind = _SIGNATURE, b""
    while start + 12 <= len(data) and kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, start)
        if kind != b"IDAT":
            yield kind, data[start + 8 : start + 8 + length]
        start += length + 12
