"""FITS, through astropy. The first picture in the file is restored, and every other unit is copied byte for byte."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpp.images.formats import fits_header, open_unpacked
from bpp.images.mosaic import PATTERNS, colour_sites, demosaiced
from bpp.images.picture import Grid, Header, Picture, Sampling, from_array
from bpp.runtime.errors import InputError, require
from bpp.runtime.storage import converted, in_strips, joined, strips

try:
    from astropy.io import fits
except ImportError:
    raise InputError("FITS needs astropy: pip install 'block-phila[fits]'") from None


_BLOCK = 2880
_ORIGIN_CARD = "BPPORIG"


class _Units(NamedTuple):
    """The picture's header and shape, between the bytes of the units before and after it."""

    before: bytes
    header: Any
    after: bytes
    shape: tuple[int, ...]
    aligned: int
    """How many of the other units are pictures of the same size, such as weights or flags."""


def shape(path: Path) -> tuple[int, ...]:
    with fits.open(path) as units:
        unit = units[_pictures(units)[0]]
        *planes, height, width = unit.shape
        return height, width, 3 if _bayer_pattern(unit.header, unit.shape) else 1, math.prod(planes)


def sampling(path: Path) -> Sampling:
    with fits.open(path) as units:
        return fits_header.sampling(units[_pictures(units)[0]].header)


def read(path: Path) -> Picture:
    with fits.open(path, memmap=False) as units:
        index, *others = _pictures(units)
        array = joined(lambda rows: units[index].section[..., rows, :], units[index].shape)
        aligned = sum(units[other].shape[-2:] == array.shape[-2:] for other in others)
    with fits.open(path, memmap=False, do_not_scale_image_data=True) as units, open_unpacked(path) as file:
        header, place = units[index].header.copy(), units[index].fileinfo()
        before = file.read(place["hdrLoc"])
        file.seek(place["datLoc"] + place["datSpan"])
        after = file.read()
    require(array.ndim <= 5, f"it has {array.ndim} axes, and at most 5 are read")
    remarks = [f"only the picture in unit {index} is restored, and not the {len(others)} after it"] if others else []
    axes = "SYX" if _is_colour(header, array.shape) else "TCZYX"[-array.ndim :]
    blank = header["BLANK"] + header.get("BZERO", 0) if "BLANK" in header and array.dtype.kind != "f" else None
    bottom_up = str(header.get("ROWORDER", "")).strip().upper() == "BOTTOM-UP"
    sites = None
    if pattern := _bayer_pattern(header, array.shape):
        sites = colour_sites(pattern, _bayer_offset(header, bottom_up))
        array, axes = demosaiced(array, sites, blank), f"{axes[:-2]}SYX"
        for key in fits_header.MOSAIC_CARDS:
            header.remove(key, ignore_missing=True)
        header.add_history(f"bpp: demosaiced the {pattern} Bayer mosaic to planes of red, green and blue")
        remarks.append(f"it is a Bayer mosaic ({pattern}), and comes out in colour")
    return replace(
        from_array(array, axes, exact=True),
        no_data=blank,
        header=Header("FITS", "FITS header", _Units(before, header, after, array.shape, aligned)),
        remarks=tuple(remarks),
        bottom_up=bottom_up,
        mosaic=sites,
        sampling=fits_header.sampling(header),
    )


def write(file: BinaryIO, picture: Picture, name: str) -> list[str]:
    if not picture.header or picture.header.format != name:
        array = np.moveaxis(picture.pixels, -1, -3)
        array = array[..., 0, :, :] if array.shape[-3] == 1 else array
        if picture.no_data is not None or array.dtype == np.float16:
            array = in_strips(lambda part: np.where(part == picture.no_data, np.float32(np.nan), part), array)
        header = fits.PrimaryHDU(array).header
        header["ROWORDER"] = "TOP-DOWN"
        _write_unit(file, array, header, picture, primary=True)
        return []
    before, header, after, old, aligned = picture.header.content
    header, array = header.copy(), picture.stored()
    unchanged = picture.grid.zoom == 1 and array.size == np.prod(old)
    array = array.reshape(old if unchanged else (*old[:-2], *picture.pixels.shape[-3:-1]))
    cards = fits_header.correct(header, picture.grid, picture.size)
    for key, extreme in (("DATAMIN", np.fmin), ("DATAMAX", np.fmax)):
        if key in header and np.isfinite(value := _extreme(extreme, array, picture.no_data)):
            header[key] = value
    file.write(before)
    _write_unit(file, array, header, picture, primary=not before)
    file.write(after)
    removed = [f"the FITS cards {', '.join(cards)}"] if cards else []
    if aligned and picture.grid != Grid():
        removed.append("that its other units line up with the picture, for they are copied as they were")
    return removed


def _write_unit(file: BinaryIO, array: NDArray[Any], header: Any, picture: Picture, primary: bool) -> None:
    """astropy only writes whole files, and would decode and encode the other units on the way."""
    stored = in_strips(lambda part: _as_stored(part, header), array)
    stored = converted(stored, stored.dtype.newbyteorder(">"))
    unit = (fits.PrimaryHDU if primary else fits.ImageHDU)(stored, header, do_not_scale_image_data=True)
    kept = [key for key in ("EXTEND", "BSCALE", "BZERO") if key in header]
    unit.header.update({key: (header[key], header.comments[key]) for key in kept})
    if picture.history:
        unit.header.add_history(picture.history)
    if picture.origin:
        unit.header[_ORIGIN_CARD] = picture.origin
    if "CHECKSUM" in header or "DATASUM" in header:
        unit.add_checksum()
    file.write(unit.header.tostring().encode("ascii"))
    file.write(stored.reshape(-1).view(np.uint8).data)
    file.write(bytes(-stored.nbytes % _BLOCK))


def _extreme(extreme: np.ufunc, array: NDArray[Any], blank: float | None) -> float:
    """The least or greatest value that is not missing."""
    parts = (array[..., rows, :] for rows in strips(array.shape))
    known = (part[np.isfinite(part) & (part != blank)] for part in parts)
    values = [extreme.reduce(part).item() for part in known if part.size]
    return extreme.reduce(values).item() if values else math.nan


def _is_colour(header: Any, shape: tuple[int, ...]) -> bool:
    return shape[:-2] == (3,) and str(header.get("CTYPE3", "RGB")).strip().upper() in ("", "RGB")


def _bayer_pattern(header: Any, shape: tuple[int, ...]) -> str | None:
    """Programs that turn a mosaic into three colour planes often leave its card in the header."""
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if not pattern and str(header.get("COLORTYP", "")).strip().upper() in PATTERNS:
        pattern = header["COLORTYP"].strip().upper()
    if pattern in ("", "NONE", "MONO", "INVALID") or _is_colour(header, shape):
        return None
    require(pattern in PATTERNS, f"its colour mosaic, BAYERPAT {pattern}, is not read; demosaic it first")
    return pattern


def _bayer_offset(header: Any, bottom_up: bool) -> tuple[int, int]:
    """Of the first stored pixel in the pattern, which describes the picture's top left."""
    row, column = (int(header.get(f"{axis}BAYROFF", header.get(f"BAYOFF{axis}", 0))) for axis in "YX")
    return row + (header["NAXIS2"] - 1 if bottom_up else 0), column


def _pictures(units: Any) -> list[int]:
    found = [index for index, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2 and all(unit.shape)]
    require(found, "it holds no picture, only tables or spectra")
    return found


def _as_stored(array: NDArray[Any], header: Any) -> NDArray[Any]:
    """In the header's BITPIX, before its BSCALE and BZERO."""
    dtype, scale, zero = np.dtype(fits.BITPIX2DTYPE[header["BITPIX"]]), header.get("BSCALE", 1), header.get("BZERO", 0)
    if array.dtype.kind != "f" and array.dtype != dtype:  # FITS's way to unsigned integers, and to signed bytes
        return array.view(dtype) ^ np.array(1 << (8 * dtype.itemsize - 1)).astype(dtype)
    if array.dtype == dtype and (scale, zero) == (1, 0):
        return array
    values = (array.astype(np.float64) - zero) / scale
    if dtype.kind != "f":
        limits, blank = np.iinfo(dtype), header.get("BLANK", 0)
        values = np.rint(values).clip(limits.min, limits.max)
        if "BLANK" in header:
            values[values == blank] += 1 if blank < limits.max else -1
        values[np.isnan(values)] = blank
    return values.astype(dtype)
