"""Writing a picture in the format that its name asks for, with what that format can carry over."""

from io import BytesIO
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from bpp._errors import InputError, first_line, require
from bpp._files import atomic
from bpp.images.picture import Picture
from bpp.images.read import DESCRIPTIVE_TAGS
from bpp.images.sources import WRITABLE

_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
_LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383}
_PNG_HEADER = 33  # the signature and the IHDR chunk


def require_fit(path: Path, original: Picture, scale: int) -> None:
    """Check, before any work, that the format of `path` can hold the result."""
    kind = WRITABLE[path.suffix.lower()]
    require(original.alpha is None or kind not in ("JPEG", "BMP"), f"{path} cannot hold transparency; use .png or .tif")
    side = scale * max(original.pixels.shape[:2])
    require(side <= _LONGEST_SIDE.get(kind, side), f"{path} cannot hold {side} pixels a side; use .png or .tif")


def write_picture(path: Path, values: NDArray[np.float32], original: Picture, data_range: float) -> float:
    """Write C×H×W floats at the depth of `original`, or the nearest that the format has.

    Returns the value that stands for white in the file.
    """
    kind = WRITABLE[path.suffix.lower()]
    dtype: Any = original.pixels.dtype
    if kind == "NPY":
        dtype, data_range = np.float32, data_range if original.is_float else 1.0
    elif kind != "TIFF" and dtype != np.uint8 and (kind, dtype) != ("PNG", np.uint16):
        dtype = np.uint16 if kind == "PNG" else np.uint8
        data_range = np.iinfo(dtype).max
    picture = original.with_floats(values, data_range, dtype)
    array = picture.array()
    array = array[..., 0] if array.shape[2] == 1 else array
    try:
        with atomic(path) as scratch, scratch.open("wb") as file:
            if kind == "NPY":
                np.save(file, array)
            elif kind == "TIFF":
                _write_tiff(file, array, picture)
            elif array.dtype == np.uint16:
                file.write(_png16(array, picture))
            else:
                Image.fromarray(array).save(file, kind, **_metadata(picture), **_OPTIONS.get(kind, {}))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or first_line(error)}") from error
    return float(data_range)


def _metadata(picture: Picture) -> dict[str, Any]:
    metadata = {"icc_profile": picture.icc_profile, "exif": picture.exif, "dpi": picture.dpi}
    return {key: value for key, value in metadata.items() if value}


def _png16(array: NDArray[Any], picture: Picture) -> bytes:
    """Pillow writes no 16-bit colour and imagecodecs no metadata, so Pillow's chunks go into imagecodecs' file."""
    with_metadata, bare = BytesIO(), BytesIO()
    Image.new("L", (1, 1)).save(with_metadata, "PNG", **_metadata(picture))
    Image.new("L", (1, 1)).save(bare, "PNG")
    chunks = with_metadata.getvalue()[_PNG_HEADER : _PNG_HEADER + with_metadata.tell() - bare.tell()]
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(array)))
    return encoded[:_PNG_HEADER] + chunks + encoded[_PNG_HEADER:]


def _write_tiff(file: Any, array: NDArray[Any], picture: Picture) -> None:
    exif = Image.Exif()
    exif.load(picture.exif or b"")
    texts = {tag: exif[tag].encode("utf-8") + b"\0" for tag in DESCRIPTIVE_TAGS if isinstance(exif.get(tag), str)}
    tifffile.imwrite(
        file,
        array,
        photometric="rgb" if picture.pixels.shape[2] == 3 else "minisblack",
        planarconfig="contig" if array.ndim == 3 else None,
        extrasamples=None if picture.alpha is None else ["unassalpha"],
        resolution=picture.dpi,
        resolutionunit="inch" if picture.dpi else None,
        iccprofile=picture.icc_profile,
        extratags=[(tag, "s", 0, text, True) for tag, text in texts.items()],
        metadata=None,
        software=False,
    )
