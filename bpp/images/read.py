"""Reading a picture by its content, at its own depth, upright."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageCms, UnidentifiedImageError

from bpp._errors import InputError, first_line, require
from bpp.images.picture import Picture
from bpp.images.sources import NPY_SIGNATURE, TIFF_SIGNATURES

MAX_MEGAPIXELS = 400.0

_ORIENTATION = ExifTags.Base.Orientation
DESCRIPTIVE_TAGS = (270, 271, 272, 305, 306, 315, 33432)  # description, make, model, software, date, artist, copyright


def read_picture(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """Read a file, or raise an `InputError` that names it."""
    read_shape(path, max_megapixels)
    with _reading(path) as head:
        if head.startswith(NPY_SIGNATURE):
            return from_array(np.load(path, allow_pickle=False))
        return _read_tiff(path) if head.startswith(TIFF_SIGNATURES) else _read_with_pillow(path, head)


def read_shape(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> tuple[int, int, int]:
    """Colour channels, height and width as stored, from the header alone."""
    with _reading(path) as head:
        if head.startswith(NPY_SIGNATURE):
            shape = np.load(path, mmap_mode="r", allow_pickle=False).shape
            require(len(shape) in (2, 3), f"its array has the shape {shape}, not H×W or H×W×C")
            height, width, bands = (*shape, 1)[:3]
        elif head.startswith(TIFF_SIGNATURES):
            with tifffile.TiffFile(path) as tiff:
                page = tiff.pages.first
                height, width = page.imagelength, page.imagewidth
                bands = 3 if page.photometric == tifffile.PHOTOMETRIC.PALETTE else page.samplesperpixel
        else:
            with Image.open(path) as image:
                height, width, bands = image.height, image.width, 3 if image.mode == "P" else len(image.getbands())
        require(height and width, "it has no pixels")
        require(
            height * width <= max_megapixels * 1e6,
            f"its header claims {width}×{height}, over the limit of {max_megapixels:g} megapixels (--max-megapixels)",
        )
        return (1 if bands <= 2 else 3), height, width


@contextmanager
def _reading(path: Path) -> Iterator[bytes]:
    """Yield the first bytes of a file, and turn whatever a decoder raises into an `InputError`."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # `read_shape` applies our own
    try:
        with path.open("rb") as file:
            head = file.read(32)
        require(head, "the file is empty")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield head
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except UnidentifiedImageError as error:
        raise InputError(f"{path}: not a picture in a known format, or damaged") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"truncated or damaged ({first_line(error)})"
        raise InputError(f"{path}: {cause}") from error
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def from_array(array: NDArray[Any]) -> Picture:
    """An H×W or H×W×C array as a picture. A second or fourth channel is alpha."""
    require(array.ndim in (2, 3) and array.size, f"its array has the shape {array.shape}, not H×W or H×W×C")
    array = array[..., None] if array.ndim == 2 else array
    require(array.dtype.kind in "buif", f"its values are of type {array.dtype}, not real numbers")
    require(
        1 <= array.shape[2] <= 4,
        f"it has {array.shape[2]} channels; only grey and RGB, with or without alpha, are restored",
    )
    if array.dtype.kind == "b":
        array = array.astype(np.uint8) * 255
    elif array.dtype.kind == "f" or array.dtype.itemsize > 2:  # wide integers are counts, with no white of their own
        array = array.astype(np.float32, copy=False)
        require(np.isfinite(array).all(), "it holds NaN or infinity")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.shape[2] in (2, 4):
        return Picture(array[..., :-1], array[..., -1])
    return Picture(array)


def _read_with_pillow(path: Path, head: bytes) -> Picture:
    with Image.open(path) as image:
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # MPO: a JPEG with previews
        require(frames == 1, f"it is an animation of {frames} frames; save them as separate files")
        image.load()
        profile = image.info.get("icc_profile")
        if image.format == "PNG" and head[24] == 16:  # Pillow cuts 16-bit colour to 8 bits
            array = imagecodecs.png_decode(path.read_bytes())
        elif image.mode == "CMYK":
            array, profile = np.asarray(_cmyk_to_rgb(image, profile)), None
        elif image.mode == "I" and image.format == "PPM":
            array = np.asarray(image).astype(np.uint16)
        elif image.mode in ("I", "F") or image.mode.startswith("I;16"):
            array = np.asarray(image)
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            array = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
        picture = replace(from_array(array), icc_profile=profile, dpi=_dpi(image.info.get("dpi")))
        return _upright(replace(picture, compression_noise=_compression_noise(image, path)), image.getexif())


def _compression_noise(image: Image.Image, path: Path) -> float:
    """For JPEG, the rounding error of the lowest 3×3 frequencies. Other lossy formats get a typical value."""
    if tables := getattr(image, "quantization", None):
        steps = np.reshape(tables[min(tables)], (8, 8))[:3, :3]
        return float(np.sqrt(np.mean(steps**2) / 12) / 255)
    lossy = image.format == "AVIF" or (image.format == "WEBP" and b"VP8 " in path.read_bytes()[:65536])
    return 0.006 if lossy else 0.0


def _cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    if profile:
        try:
            converted = ImageCms.profileToProfile(
                image, BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
            return converted or image.convert("RGB")
        except ImageCms.PyCMSError:
            pass  # an unusable profile: convert as a viewer would
    return image.convert("RGB")


def _inks_to_rgb(inks: NDArray[Any], profile: bytes | None) -> NDArray[Any]:
    require(inks.shape[2:] == (4,) and inks.dtype.kind == "u", "its inks are not plain CMYK; convert it to RGB")
    if inks.dtype == np.uint8:
        return np.asarray(_cmyk_to_rgb(Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes()), profile))
    paper = ~inks  # Pillow has no deeper CMYK, so the profile is not applied
    return np.rint(paper[..., :3] * (paper[..., 3:] / np.iinfo(inks.dtype).max)).astype(inks.dtype)


def _read_tiff(path: Path) -> Picture:
    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        pages = sum(not other.aspage().is_reduced for other in tiff.pages)
        stacked = max(pages, tiff.series[0].size // page.size, page.imagedepth)
        require(stacked == 1, f"it has {stacked} pages; save them as separate files")
        array = page.asarray()
        if page.axes.startswith("S"):
            array = np.moveaxis(array, 0, -1)
        profile = page.iccprofile
        if page.photometric == kinds.PALETTE and page.colormap is not None:
            array = (page.colormap.T[array.astype(np.intp)] >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        elif page.photometric == kinds.SEPARATED:
            array, profile = _inks_to_rgb(array, profile), None
        else:
            jpeg = page.compression == tifffile.COMPRESSION.JPEG
            known = page.photometric in (kinds.MINISWHITE, kinds.MINISBLACK, kinds.RGB) or jpeg
            require(known, f"its colour space, {kinds(page.photometric).name}, is not read; convert it to RGB")
            if array.dtype.kind == "u" and page.bitspersample < 8 * array.itemsize:
                array = np.rint(array * (np.iinfo(array.dtype).max / (2**page.bitspersample - 1))).astype(array.dtype)
        picture = from_array(array)
        if page.photometric == kinds.MINISWHITE:
            picture = replace(picture, pixels=1 - picture.pixels if picture.is_float else ~picture.pixels)
        if picture.alpha is not None and page.extrasamples[:1] == (tifffile.EXTRASAMPLE.ASSOCALPHA,):
            picture = _unmultiplied(picture, picture.alpha)
        per_inch = {2: 1.0, 3: 2.54}.get(page.resolutionunit) if "XResolution" in page.tags else None
        dpi = _dpi([value * per_inch for value in page.resolution]) if per_inch else None
        exif = Image.Exif()
        exif.update({tag: page.tags[tag].value for tag in (*DESCRIPTIVE_TAGS, _ORIENTATION) if tag in page.tags})
        if page.is_shaped or page.is_imagej or page.is_ome:  # their description gives the old shape
            exif.pop(ExifTags.Base.ImageDescription, None)
        return _upright(replace(picture, icc_profile=profile, dpi=dpi), exif)


def _unmultiplied(picture: Picture, alpha: NDArray[Any]) -> Picture:
    white = 1.0 if picture.is_float else picture.data_range()
    opacity = np.maximum(alpha / np.float32(white), 1e-6)
    return picture.with_floats(picture.floats(white) / opacity, white, picture.pixels.dtype)


def _dpi(values: Any) -> tuple[float, float] | None:
    return (float(values[0]), float(values[1])) if values and float(values[0]) > 0 and float(values[1]) > 0 else None


def _upright(picture: Picture, exif: Image.Exif) -> Picture:
    """Apply the EXIF orientation, and keep the other tags."""
    orientation = exif.pop(_ORIENTATION, 1)
    transposed = orientation in (5, 6, 7, 8)

    def turn(array: NDArray[Any]) -> NDArray[Any]:
        array = array.swapaxes(0, 1) if transposed else array
        return array[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]

    try:
        tags = exif.tobytes() if len(exif) else None
    except (struct.error, TypeError, ValueError):  # malformed tags are no reason to lose the picture
        tags = None
    return replace(
        picture,
        pixels=turn(picture.pixels),
        alpha=None if picture.alpha is None else turn(picture.alpha),
        dpi=picture.dpi[::-1] if picture.dpi and transposed else picture.dpi,
        exif=tags,
    )
