"""TIFF of any depth, with any number of pages and bands."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO
from xml.parsers.expat import ExpatError

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import ExifTags, Image

from bpp.images.formats import gdal, ome, tiff_tags
from bpp.images.formats.pillow import FROM_CMYK, cmyk_to_rgb
from bpp.images.formats.tiff_tags import DESCRIPTION, Tags
from bpp.images.metadata import DESCRIPTIVE_TAGS, ORIENTATION, upright, valid_dpi, with_full_range
from bpp.images.picture import Header, Picture, from_array
from bpp.runtime.errors import require
from bpp.runtime.storage import STRIP, converted, in_strips, new_array

_DOCUMENT_NAME, _XMP, _DNG = 269, 700, 50706
_LARGEST_CLASSIC = 2**32 - 2**25
"""More bytes of pixels than this need BigTIFF."""
_KINDS = tifffile.PHOTOMETRIC


def is_raw(path: Path, named: bool) -> bool:
    """Whether it holds a sensor's data. If it is `named` like a raw file, any page below the first may."""
    try:
        with tifffile.TiffFile(path) as tiff:
            first = tiff.pages.first
            below = [page.aspage() for page in first.pages or ()]
            mosaic = any(page.photometric in (_KINDS.CFA, _KINDS.LINEAR_RAW) for page in (first, *below))
            return mosaic or _DNG in first.tags or (named and bool(below or first.is_reduced))
    except Exception:  # reading it will name the cause
        return named


def shape(path: Path) -> tuple[int, ...]:
    with _open(path) as tiff:
        series = _series(tiff)
        page = series[0].keyframe
        bands = 3 if page.photometric == _KINDS.PALETTE else page.samplesperpixel
        samples = page.imagelength * page.imagewidth * page.samplesperpixel
        return page.imagelength, page.imagewidth, bands, len(series) * series[0].size // max(1, samples)


def read(path: Path) -> Picture:
    with _open(path) as tiff:
        series = _series(tiff)
        page = series[0].keyframe
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            import imagecodecs  # noqa: F401  (if it is missing, that is the cause to report)
        array = new_array((len(series), *series[0].shape), series[0].dtype)
        for one, out in zip(series, array, strict=True):
            require(one.asarray(out=out, buffersize=STRIP).shape == one.shape, "some of its planes are missing")
        array, axes = (array, "R" + series[0].axes) if len(series) > 1 else (array[0], series[0].axes)
        tags = tiff_tags.read_tags(tiff, series[0], array.shape, axes)
        marked = page.extrasamples[-1:] not in ((), (tifffile.EXTRASAMPLE.UNSPECIFIED,))
        picture, no_data = (
            from_array(array, _named(axes), marked, exact=bool(tags.holds)),
            gdal.no_data_value(path, page),
        )
        valid = None if picture.planes or marked else gdal.valid_pixels(path, tiff, picture.pixels)
        tags = tags._replace(masked=valid is not None)
        layers = page.photometric != _KINDS.SEPARATED and not picture.is_plain
        if tags.holds or layers or tags.masked or no_data is not None:
            require(
                page.photometric not in (_KINDS.SEPARATED, _KINDS.CIELAB), "its colours are not read; convert it to RGB"
            )
            indexed = page.photometric == _KINDS.PALETTE and tags.kind not in ("imagej", "ome")
            require(not indexed, "its values are indices into a palette; convert it to grey or RGB")
            if valid is not None:
                opaque = 1 if picture.is_float else np.iinfo(picture.pixels.dtype).max
                picture = replace(
                    picture, alpha=in_strips(lambda part: part * picture.pixels.dtype.type(opaque), valid)
                )
            picture = replace(
                picture,
                icc_profile=page.iccprofile,
                no_data=no_data,
                header=Header("TIFF", tags.holds, tags),
                optics=tiff_tags.optics(tags, tiff.imagej_metadata),
            )
        else:
            picture = _as_photo(np.moveaxis(array, axes.index("S"), -1) if "S" in axes else array, page, marked)
        if _is_multiplied(page) and page.photometric != _KINDS.SEPARATED:
            picture = picture.unmultiplied()
        per_inch = {2: 1.0, 3: 2.54}.get(page.resolutionunit) if "XResolution" in page.tags else None
        dpi = valid_dpi([value * per_inch for value in page.resolution]) if per_inch else None
        exif, kept = Image.Exif(), (*DESCRIPTIVE_TAGS, *(() if picture.header else (ORIENTATION,)))
        exif.update({tag: page.tags[tag].value for tag in kept if tag in page.tags})
        if page.is_shaped or page.is_imagej or page.is_ome:  # their description gives the old shape
            exif.pop(ExifTags.Base.ImageDescription, None)
        xmp, remarks = page.tags.valueof(_XMP), (*picture.remarks, *tiff_tags.remarks(tags, series[0]))
        return upright(replace(picture, dpi=dpi, xmp=xmp if isinstance(xmp, bytes) else None, remarks=remarks), exif)


def write(file: BinaryIO, picture: Picture, name: str) -> list[str]:
    exif = Image.Exif()
    exif.load(picture.exif or b"")
    texts = {tag: exif[tag] for tag in DESCRIPTIVE_TAGS if isinstance(exif.get(tag), str)}
    texts |= {_DOCUMENT_NAME: picture.origin} if picture.origin else {}
    xmp = [(_XMP, "B", len(picture.xmp), picture.xmp, True)] if picture.xmp else []
    common: dict[str, Any] = {"iccprofile": picture.icc_profile, "software": False}
    tags = picture.header.content if picture.header and picture.header.format == name else None
    if picture.no_data is not None and not (tags and any(tag[0] == gdal.NO_DATA for tag in tags.extra)):
        texts[gdal.NO_DATA] = repr(picture.no_data).removesuffix(".0")
    if tags:
        texts.pop(DESCRIPTION, None)
        return _write_as_read(file, picture, tags, _text_tags(texts) + xmp, common)
    array = picture.array()
    samples = array.shape[-1] > 1
    with tifffile.TiffWriter(file, bigtiff=array.nbytes > _LARGEST_CLASSIC) as writer:
        _write_array(
            writer,
            converted(array if samples else array[..., 0]),
            photometric="rgb" if picture.pixels.shape[-1] == 3 else "minisblack",
            planarconfig="contig" if samples else None,
            extrasamples=None if picture.alpha is None else ["unassalpha"],
            resolution=picture.dpi,
            resolutionunit="inch" if picture.dpi else None,
            extratags=_text_tags(texts) + xmp,
            metadata={"axes": picture.plane_axes + "YX" + "S" * samples} if picture.planes else None,
            **common,
        )
    return []


def _write_as_read(file: BinaryIO, picture: Picture, tags: Tags, texts: list[Any], common: dict[str, Any]) -> list[str]:
    mask, picture = (picture.alpha, replace(picture, alpha=None)) if tags.masked else (None, picture)
    sides = dict(zip("YX", picture.pixels.shape[-3:-1], strict=True))
    lengths = [sides.get(axis, length) for axis, length in zip(tags.axes, tags.shape, strict=True)]
    array, grid = converted(picture.stored(), picture.pixels.dtype.newbyteorder(tags.byteorder)), picture.grid
    array = array.reshape(tags.shape if grid.zoom == 1 and array.size == np.prod(tags.shape) else lengths)
    extra, removed = tiff_tags.extra_tags(tags, grid)
    options = tags.options
    if picture.is_float and options["colormap"] is not None:  # it has an entry for each of the old integers
        options, removed = {**options, "photometric": "minisblack", "colormap": None}, [*removed, "its colour map"]
    with tifffile.TiffWriter(
        file, bigtiff=array.nbytes > _LARGEST_CLASSIC, byteorder=tags.byteorder, ome=False
    ) as writer:
        for index, series in enumerate(array if tags.axes[0] == "R" else [array]):
            describes = index == 0 or tags.kind == "shaped"
            described, outdated = tiff_tags.description(tags, series, grid) if describes else ("", [])
            removed += outdated
            _write_array(
                writer,
                series,
                description=described.encode() if described else None,
                metadata={"axes": tags.axes.removeprefix("R")} if described is None else None,
                resolution=tags.resolution and (tags.resolution[0] * grid.zoom, tags.resolution[1] * grid.zoom),
                extratags=[*texts, *extra],
                **options,
                **common,
            )
        if mask is not None:
            writer.write(mask > mask.max() / 2, photometric="mask", subfiletype=4, metadata=None, software=False)
    return removed


def _write_array(writer: tifffile.TiffWriter, array: NDArray[Any], **options: Any) -> None:
    """In pieces, since tifffile would otherwise copy the whole array."""
    values = array.reshape(-1)
    pieces = (values[start : start + STRIP].tobytes() for start in range(0, len(values), STRIP))
    writer.write(pieces, shape=array.shape, dtype=array.dtype, **options)


def _open(path: Path) -> tifffile.TiffFile:
    """Of an OME set, only the images that have planes in this file."""
    with tifffile.TiffFile(path) as tiff:
        described = tiff.ome_metadata
    try:
        return tifffile.TiffFile(path, omexml=described and ome.own_description(path, described))
    except ExpatError:  # tifffile then reads the pages as they come
        return tifffile.TiffFile(path)


def _series(tiff: tifffile.TiffFile) -> list[tifffile.TiffPageSeries]:
    """Without thumbnails, and GDAL's masks."""
    whole = [one for one in tiff.series if not (one.keyframe.is_reduced or one.keyframe.is_mask)]
    first, *rest = whole or [max(tiff.series, key=lambda one: one.size)]
    alike = all((one.shape, one.dtype) == (first.shape, first.dtype) for one in rest)
    require(alike, f"it has {1 + len(rest)} pictures that differ in size or type; save them as separate files")
    return [first, *rest]


def _is_multiplied(page: tifffile.TiffPage) -> bool:
    return page.extrasamples[:1] == (tifffile.EXTRASAMPLE.ASSOCALPHA,)


def _named(axes: str) -> str:
    """tifffile calls an axis Q if the file does not name it. Of several, the last is taken for channels."""
    return axes[::-1].replace("Q", "C", 1)[::-1] if axes.count("Q") > 1 else axes


def _text_tags(texts: dict[int, str]) -> list[Any]:
    return [(tag, "s", 0, text.encode() + b"\0", True) for tag, text in texts.items()]


def _as_photo(array: NDArray[Any], page: tifffile.TiffPage, alpha: bool) -> Picture:
    """One page, in grey or RGB on the whole scale of its type."""
    array, profile = array.reshape(page.imagelength, page.imagewidth, -1), page.iccprofile
    if page.photometric == _KINDS.PALETTE and page.colormap is not None:
        colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        array = in_strips(lambda part: colours[part[..., 0].astype(np.intp)].astype(np.uint8), array, axis=-3)
    elif page.photometric == _KINDS.SEPARATED:
        inks = Picture(array[..., :4], array[..., 4]) if alpha and array.shape[2] == 5 else Picture(array)
        inks = inks.unmultiplied() if _is_multiplied(page) else inks
        pixels = in_strips(lambda part: _inks_to_rgb(part, profile), inks.pixels, axis=-3)
        return replace(inks, pixels=pixels, remarks=(FROM_CMYK,))
    else:
        jpeg = page.compression == tifffile.COMPRESSION.JPEG
        known = page.photometric in (_KINDS.MINISWHITE, _KINDS.MINISBLACK, _KINDS.RGB) or jpeg
        require(known, f"its colour space, {_KINDS(page.photometric).name}, is not read; convert it to RGB")
        if array.dtype.kind == "u" and page.bitspersample < 8 * array.itemsize:
            array = with_full_range(array, 2**page.bitspersample - 1)
    picture = replace(from_array(array, "YXS", alpha), icc_profile=profile)
    if page.photometric == _KINDS.MINISWHITE:
        pixels = in_strips(lambda part: 1 - part if picture.is_float else ~part, picture.pixels, axis=-3)
        return replace(picture, pixels=pixels)
    return picture


def _inks_to_rgb(inks: NDArray[Any], profile: bytes | None) -> NDArray[Any]:
    require(inks.shape[2:] == (4,) and inks.dtype.kind == "u", "its inks are not plain CMYK; convert it to RGB")
    if inks.dtype == np.uint8:
        return np.asarray(cmyk_to_rgb(Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes()), profile))
    paper = ~inks  # Pillow has no deeper CMYK, so the profile is not applied
    return np.rint(paper[..., :3] * (paper[..., 3:] / np.iinfo(inks.dtype).max)).astype(inks.dtype)
