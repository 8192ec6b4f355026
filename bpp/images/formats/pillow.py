"""JPEG, WebP, BMP and whatever else Pillow reads."""

from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms

from bpp._errors import require
from bpp.images.metadata import upright, valid_dpi
from bpp.images.picture import Picture, from_array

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
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # MPO: a JPEG with previews
        require(frames == 1, f"it is an animation of {frames} frames; save them as separate files")
        image.load()
        picture = replace(
            from_array(_pixels(image) if decoded is None else decoded),
            icc_profile=None if image.mode == "CMYK" else image.info.get("icc_profile"),
            dpi=valid_dpi(image.info.get("dpi")),
            compression_noise=compression_noise(image, path),
        )
        return upright(picture, image.getexif())


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    Image.fromarray(picture.squeezed()).save(file, name, **metadata(picture), **_OPTIONS.get(name, {}))


def _pixels(image: Image.Image) -> NDArray[Any]:
    if image.mode == "CMYK":
        return np.asarray(cmyk_to_rgb(image, image.info.get("icc_profile")))
    if image.mode == "I" and image.format == "PPM":
        return np.asarray(image).astype(np.uint16)
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def metadata(picture: Picture) -> dict[str, Any]:
    known = {"icc_profile": picture.icc_profile, "exif": picture.exif, "dpi": picture.dpi}
    return {key: value for key, value in known.items() if value}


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
