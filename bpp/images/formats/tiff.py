"""TIFF with one page, of any depth."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import ExifTags, Image

from bpp._errors import require
from bpp.images.formats.pillow import cmyk_to_rgb
from bpp.images.metadata import ORIENTATION, upright, valid_dpi
from bpp.images.picture import Picture, from_array

_DESCRIPTIVE_TAGS = (270, 271, 272, 305, 306, 315, 33432)  # description, make, model, software, date, artist, copyright


def shape(path: Path) -> tuple[int, int, int]:
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        bands = 3 if page.photometric == tifffile.PHOTOMETRIC.PALETTE else page.samplesperpixel
        return page.imagelength, page.imagewidth, bands


def read(path: Path) -> Picture:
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
        dpi = valid_dpi([value * per_inch for value in page.resolution]) if per_inch else None
        exif = Image.Exif()
        exif.update({tag: page.tags[tag].value for tag in (*_DESCRIPTIVE_TAGS, ORIENTATION) if tag in page.tags})
        if page.is_shaped or page.is_imagej or page.is_ome:  # their description gives the old shape
            exif.pop(ExifTags.Base.ImageDescription, None)
        return upright(replace(picture, icc_profile=profile, dpi=dpi), exif)


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    array, exif = picture.squeezed(), Image.Exif()
    exif.load(picture.exif or b"")
    texts = {tag: exif[tag].encode("utf-8") + b"\0" for tag in _DESCRIPTIVE_TAGS if isinstance(exif.get(tag), str)}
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


def _inks_to_rgb(inks: NDArray[Any], profile: bytes | None) -> NDArray[Any]:
    require(inks.shape[2:] == (4,) and inks.dtype.kind == "u", "its inks are not plain CMYK; convert it to RGB")
    if inks.dtype == np.uint8:
        return np.asarray(cmyk_to_rgb(Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes()), profile))
    paper = ~inks  # Pillow has no deeper CMYK, so the profile is not applied
    return np.rint(paper[..., :3] * (paper[..., 3:] / np.iinfo(inks.dtype).max)).astype(inks.dtype)


def _unmultiplied(picture: Picture, alpha: NDArray[Any]) -> Picture:
    white = 1.0 if picture.is_float else picture.data_range()
    opacity = np.maximum(alpha / np.float32(white), 1e-6)
    return picture.with_floats(picture.floats(white) / opacity, white, picture.pixels.dtype)
