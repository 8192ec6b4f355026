"""AVIF, JPEG 2000 and Netpbm, whose colour Pillow would cut to 8 bits. It still reads their metadata."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bpp.images.formats import pillow
from bpp.images.metadata import coded_colours, with_full_range
from bpp.images.picture import Picture
from bpp.runtime.errors import InputError, require

_NETPBM = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d{1,9})" * 3 + rb"\s")

shape = pillow.shape


def read(path: Path) -> Picture:
    with Image.open(path) as image:
        name = image.format
    data = path.read_bytes()
    if name == "AVIF":
        return _avif(path, data)
    return _jpeg2000(path, data) if name == "JPEG2000" else pillow.read(path, _netpbm(data))


def _avif(path: Path, data: bytes) -> Picture:
    boxes = data.partition(b"mdat")[0] if data.find(b"meta") < data.find(b"mdat") else data
    flags = re.search(rb"av1C\x81.(.)", boxes, re.DOTALL)  # its second and third bits say 10 and 12 bits
    bits = 8 if not (flags and flags[1][0] & 0x40) else 12 if flags[1][0] & 0x20 else 10
    picture = pillow.read(path, with_full_range(imagecodecs.avif_decode(data), 2**bits - 1) if bits > 8 else None)
    codes = re.search(rb"colrnclx\0(.)\0(.)", boxes, re.DOTALL)
    chunks = coded_colours(codes[1][0], codes[2][0]) if codes and not picture.icc_profile else ()
    return replace(picture, chunks=chunks)


def _jpeg2000(path: Path, data: bytes) -> Picture:
    start = data.index(b"\xff\x4f\xff\x51")
    bits, signed = (data[start + 42] & 0x7F) + 1, data[start + 42] & 0x80
    decoded = imagecodecs.jpeg2k_decode(data) if bits > 8 else None
    if decoded is not None and not signed and bits <= 16:
        decoded = with_full_range(decoded, 2**bits - 1)
    picture = pillow.read(path, decoded)
    if profile := re.search(rb"(....)colr[\x02\x03]..", data[:start], re.DOTALL):
        picture = replace(picture, icc_profile=data[profile.end() : profile.start() + int.from_bytes(profile[1])])
    return picture


def _netpbm(data: bytes) -> NDArray[Any] | None:
    """None where Pillow's own pixels are whole."""
    header = _NETPBM.match(data)
    if not header or int(header[4]) < 256:
        return None
    kind, width, height, white = map(int, header.groups())
    size, body = height * width * (3 if kind in (3, 6) else 1), data[header.end() :]
    if kind > 3:
        values = np.frombuffer(body, ">u2", min(size, len(body) // 2))
    else:
        try:
            values = np.array(re.sub(rb"#[^\r\n]*", b"", body).split()[:size], dtype=np.int64)
        except ValueError:
            raise InputError("it is damaged: its pixels are not all numbers") from None
    require(len(values) == size, "it is truncated")
    require(0 <= values.min() <= values.max() <= white, f"it is damaged: some values are not from 0 to {white}")
    return with_full_range(values.astype(np.uint16).reshape(height, width, -1), white)
