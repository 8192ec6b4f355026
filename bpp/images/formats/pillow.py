"""JPEG, WebP, BMP and whatever else Pillow reads."""

import re
import struct
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms

from bpp.images.metadata import upright, valid_dpi
from bpp.images.picture import Picture, from_array
from bpp.runtime.errors import require
from bpp.runtime.storage import joined

FROM_CMYK = "its CMYK inks were converted to RGB"
_IPTC = 0x0404
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}


def shape(path: Path) -> tuple[int, int, int]:
    with Image.open(path) as image:
        return image.height, image.width, 3 if image.mode == "P" else len(image.getbands())


def read(path: Path, decoded: NDArray[Any] | None = None) -> Picture:
    """`decoded` replaces the pixels, for files whose depth Pillow would cut."""
    with Image.open(path) as image:
        frames = 1 if image.format in ("MPO", "PSD") else getattr(image, "n_frames", 1)
        require(frames == 1, f"it is an animation of {frames} frames; save them as separate files")
        remarks = _remarks(image, decoded is None)
        comment = image.info.get("comment") if image.format in ("JPEG", "MPO", "GIF") else None
        if decoded is None or image.format == "PNG":  # whose metadata may follow its pixels
            image.load()
        xmp = image.info.get("xmp")
        array = _pixels(image) if decoded is None else decoded
        picture = from_array(array[..., 0] if array.shape[2:] == (1,) else array)
        picture = replace(
            picture,
            xmp=xmp.encode() if isinstance(xmp, str) else xmp,
            comment=comment,
            remarks=(*picture.remarks, *remarks),
            icc_profile=None if image.mode == "CMYK" else image.info.get("icc_profile"),
            dpi=valid_dpi(image.info.get("dpi")),
            compression_noise=compression_noise(image, path),
        )
        return upright(picture, image.getexif())


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    image, origin, options = Image.fromarray(picture.squeezed()), picture.origin.encode(), metadata(picture)
    options |= _OPTIONS.get(name, {})
    if name == "JPEG":  # the origin is an APP15 segment
        image.save(file, name, extra=origin and b"\xff\xef" + struct.pack(">H", 2 + len(origin)) + origin, **options)
        return
    image.save(file, name, **options)
    if name == "WEBP" and origin:  # a last chunk, which the file's length must take in
        file.write(b"bppo" + struct.pack("<I", len(origin)) + origin + bytes(len(origin) % 2))
        length = file.tell() - 8
        file.seek(4)
        file.write(struct.pack("<I", length))
    else:
        file.write(origin)


def _remarks(image: Image.Image, own_pixels: bool) -> tuple[str, ...]:
    """Before the pixels are loaded, while Pillow still says how they are stored."""
    stored = " ".join(f"{tile[0]} {tile[3]}" for tile in getattr(image, "tile", ()))
    deep = re.search(r";16[BLN]|SGI16|sgi_rle.*, 2\)", stored) and not image.mode.startswith(("I", "F"))
    lines = {
        FROM_CMYK: image.mode == "CMYK",
        "only 8 of its 16 bits are read; save it as PNG or TIFF": deep and own_pixels,
        "its layers are merged": image.format == "PSD" and getattr(image, "n_frames", 1) > 1,
        "only the first of its pictures is kept, and no preview, HDR gain map or second view": image.format == "MPO",
        "its IPTC captions are not carried over": _IPTC in image.info.get("photoshop", ()),
    }
    return tuple(line for line, applies in lines.items() if applies)


def _pixels(image: Image.Image) -> NDArray[Any]:
    def strip(rows: slice) -> NDArray[Any]:
        return np.atleast_3d(_values(image.crop((0, rows.start, image.width, rows.stop))))

    image.load()  # which may turn it
    return joined(strip, (image.height, image.width, len(image.getbands())), -3)


def _values(image: Image.Image) -> NDArray[Any]:
    if image.mode == "CMYK":
        return np.asarray(cmyk_to_rgb(image, image.info.get("icc_profile")))
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def metadata(picture: Picture) -> dict[str, Any]:
    names = ("icc_profile", "exif", "dpi", "xmp", "comment")
    return {name: value for name in names if (value := getattr(picture, name))}


def compression_noise(image: Image.Image, path: Path) -> float:
    """For JPEG, the rounding error of the lowest 3×3 frequencies. Other lossy formats get a typical value."""
    if tables := getattr(image, "quantization", None):
        steps = np.reshape(tables[min(tables)], (8, 8))[:3, :3]
        return float(np.sqrt(np.mean(steps**2) / 12) / 255)
    lossy = image.format == "AVIF" or (image.format == "WEBP" and b"VP8 " in path.read_bytes()[:65536])
    return 0.006 if lossy else 0.0


def cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    if profile:
        try:
            converted = ImageCms.profileToProfile(
                image, BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
            return converted or image.convert("RGB")
        except ImageCms.PyCMSError:
            pass  # an unusable profile: convert as a viewer would
    return image.convert("RGB")
