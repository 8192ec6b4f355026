"""FITS, through astropy. The first picture in the file is restored, and every other unit is copied."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpp._errors import InputError, require
from bpp._storage import converted, in_strips, joined
from bpp.images.picture import Grid, Header, Picture, from_array

try:
    from astropy.io import fits
except ImportError:
    raise InputError("FITS needs astropy: pip install 'block-phila[fits]'") from None


class _Units(NamedTuple):
    """The file's header and data units, with the picture's own header in its place."""

    before: list[Any]
    header: Any
    after: list[Any]
    shape: tuple[int, ...]


def shape(path: Path) -> tuple[int, ...]:
    with fits.open(path) as units:
        *planes, height, width = units[_pictures(units)[0]].shape
        return height, width, 1, math.prod(planes)


def read(path: Path) -> Picture:
    with fits.open(path, memmap=False) as units:
        index, *others = _pictures(units)
        array = joined(lambda rows: units[index].section[..., rows, :], units[index].shape)
    with fits.open(path, memmap=False, do_not_scale_image_data=True) as units:
        header = units[index].header.copy()
        before, after = ([unit.copy() for unit in part] for part in (units[:index], units[index + 1 :]))
    require(array.ndim <= 5, f"it has {array.ndim} axes, and at most 5 are read")
    colour = array.ndim == 3 and len(array) == 3 and str(header.get("CTYPE3", "RGB")).strip().upper() in ("", "RGB")
    blank = header["BLANK"] + header.get("BZERO", 0) if "BLANK" in header and array.dtype.kind != "f" else None
    return replace(
        from_array(array, "SYX" if colour else "TCZYX"[-array.ndim :], exact=True),
        no_data=blank,
        header=Header("FITS", "FITS header", _Units(before, header, after, array.shape)),
        remarks=(f"only the picture in unit {index} is restored, and not the {len(others)} after it",) * bool(others),
    )


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    if not picture.header or picture.header.format != name:
        array = np.moveaxis(picture.pixels, -1, -3)
        array = array[..., 0, :, :] if array.shape[-3] == 1 else array
        if picture.no_data is not None or array.dtype == np.float16:
            array = in_strips(lambda part: np.where(part == picture.no_data, np.float32(np.nan), part), array)
        fits.PrimaryHDU(converted(array)).writeto(file)
        return
    before, header, after, old = picture.header.content
    header, array = header.copy(), picture.stored()
    unchanged = picture.grid.zoom == 1 and array.size == np.prod(old)
    array = array.reshape(old if unchanged else (*old[:-2], *picture.pixels.shape[-3:-1]))
    if picture.grid != Grid():
        _resample(header, picture.grid)
    for key, extreme in (("DATAMIN", np.fmin), ("DATAMAX", np.fmax)):
        if key in header and np.isfinite(value := extreme.reduce(array, axis=None)):
            header[key] = value.item()
    array = converted(in_strips(lambda part: _as_stored(part, header), array))
    unit = (fits.ImageHDU if before else fits.PrimaryHDU)(array, header, do_not_scale_image_data=True)
    unit.header.update(
        {key: (header[key], header.comments[key]) for key in ("EXTEND", "BSCALE", "BZERO") if key in header}
    )
    fits.HDUList([*before, unit, *after]).writeto(file, output_verify="ignore", checksum="CHECKSUM" in header)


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


def _resample(header: Any, grid: Grid) -> None:
    """Correct each world coordinate system, and SIP's distortion, for pixels of another size or origin."""
    for key in list(header):
        if origin := re.fullmatch(r"CRPIX([12])([A-Z]?)", key):
            axis, system = origin.groups()
            header[key] = grid.zoom * (header[key] - 1) + grid.shift[axis == "1"] + 1
            if not any(re.fullmatch(rf"CD\d_\d{system}", other) for other in header):
                header.setdefault(f"CDELT{axis}{system}", 1.0)
    for key in list(header):
        if re.fullmatch(r"(CDELT[12]|CD\d_[12])[A-Z]?", key):
            header[key] /= grid.zoom
        elif term := re.fullmatch(r"[AB]P?_(\d)_(\d)", key):
            header[key] *= grid.zoom ** (1 - int(term[1]) - int(term[2]))
