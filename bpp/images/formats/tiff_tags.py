"""What ImageJ, OME and GeoTIFF files say of their pixels: kept as it was, and corrected for pixels of another size."""

import json
import re
from typing import Any, NamedTuple
from xml.dom import minidom

import numpy as np
import tifffile

from bpp.images.picture import Grid

DESCRIPTION, NO_DATA = 270, 42113
_SCALE, _TIE_POINTS, _MATRIX, _GEO_KEYS, _RATIONAL_MODEL = 33550, 33922, 34264, 34735, 50844
_GEO = (_SCALE, _TIE_POINTS, _MATRIX, _GEO_KEYS, 34736, 34737, 42112, NO_DATA, _RATIONAL_MODEL)
_IMAGEJ = (50838, 50839)
_MAKERS = {"lsm": "Zeiss", "stk": "MetaMorph", "fluoview": "FluoView", "scanimage": "ScanImage", "svs": "Aperio"}
_NOT_KEPT = {34665: "EXIF camera data", 34853: "GPS position", 33723: "IPTC captions", 37724: "Photoshop layers"}

Tag = tuple[Any, Any, Any, Any, bool]
"""As tifffile's `extratags` takes it."""


class Tags(NamedTuple):
    kind: str
    """tifffile's name for the file's dialect."""
    description: str
    extra: list[Tag]
    resolution: tuple[float, float] | None
    options: dict[str, Any]
    """The rest of what `TiffWriter.write` needs to lay out the file as it was."""
    byteorder: Any
    shape: tuple[int, ...]
    axes: str
    """Of the array that was read. R counts series."""

    @property
    def holds(self) -> str:
        named = {"imagej": "ImageJ calibration", "ome": "OME metadata"}.get(self.kind, "")
        return "GeoTIFF position" if any(tag[0] in _GEO for tag in self.extra) else named


def read_tags(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries, shape: tuple[int, ...], axes: str) -> Tags:
    page, kind = series.keyframe, series.kind
    kind = "imagej" if tiff.is_imagej and not tiff.is_ome else kind
    extra: list[Tag] = []
    for tag in page.tags.values():
        if tag.code in _IMAGEJ:
            extra.append(tag.astuple())
        elif tag.code in _GEO:
            value = tag.value.encode() + b"\0" if isinstance(tag.value, str) else np.ravel(tag.value).tolist()
            extra.append((tag.code, tag.dtype, len(value), value, True))
    resolution = page.resolution if "XResolution" in page.tags and min(page.resolution) > 0 else None
    options = {
        "photometric": page.photometric if page.photometric in (0, 1, 3) else "rgb",
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": [kind and tifffile.EXTRASAMPLE.UNASSALPHA for kind in page.extrasamples] or None,
        "colormap": page.colormap,
        "resolutionunit": page.resolutionunit if resolution else tifffile.RESUNIT.NONE,
    }
    return Tags(kind, page.description, extra, resolution, options, tiff.byteorder, shape, axes)


def remarks(tags: Tags, series: tifffile.TiffPageSeries) -> tuple[str, ...]:
    lost = [name for code, name in _NOT_KEPT.items() if code in series.keyframe.tags]
    lost += [f"{_MAKERS[tags.kind]} metadata"] if tags.kind in _MAKERS else []
    lost += ["pyramid of reduced copies"] * series.is_pyramidal
    return (f"not carried over: its {', '.join(lost)}",) if lost else ()


def description(tags: Tags, shape: tuple[int, ...], grid: Grid) -> str | None:
    """That of one series of this shape. None for a dialect that is not written, so that tifffile's own replaces it."""
    if tags.kind == "ome":
        return _ome(tags, shape, grid)
    if tags.kind == "shaped":
        own = json.loads(tags.description) if tags.description.startswith("{") else {}
        return json.dumps({key: value for key, value in {**own, "shape": shape}.items() if key != "truncated"})
    if tags.kind == "imagej" and grid != Grid():
        return re.sub(
            r"(?m)^([xy])origin=(.+)$",
            lambda line: f"{line[1]}origin={_from_corner(float(line[2]), grid, line[1] == 'x')}",
            tags.description,
        )
    return tags.description if tags.kind in ("imagej", "generic", "uniform") else None


def extra_tags(tags: Tags, grid: Grid) -> list[Tag]:
    if grid == Grid():
        return tags.extra
    keys: list[Any] = next((np.reshape(tag[3], (-1, 4)).tolist() for tag in tags.extra if tag[0] == _GEO_KEYS), [])
    centred = [1025, 0, 1, 2] in keys  # PixelIsPoint: coordinates count from a pixel's centre, and not its corner
    shift = np.array([grid.shift[column] if centred else _from_corner(0, grid, column) for column in (True, False)])
    moved = []
    for code, dtype, count, value, once in tags.extra:
        if code in (_SCALE, _TIE_POINTS, _MATRIX, _RATIONAL_MODEL):
            value = np.array(value, float)
        if code == _SCALE:
            value[:2] /= grid.zoom
        elif code == _TIE_POINTS:
            value.reshape(-1, 6)[:, :2] = grid.zoom * value.reshape(-1, 6)[:, :2] + shift
        elif code == _MATRIX:
            matrix = value.reshape(4, 4)
            matrix[:, :2] /= grid.zoom
            matrix[:, 3] -= matrix[:, :2] @ shift
        elif code == _RATIONAL_MODEL:  # the offsets and scales of rows and columns
            value[2:4], value[7:9] = grid.zoom * value[2:4] + grid.shift, grid.zoom * value[7:9]
        moved.append((code, dtype, count, value, once))
    return moved


def _from_corner(place: float, grid: Grid, column: bool) -> float:
    return grid.zoom * (place - 0.5) + grid.shift[column] + 0.5


def _ome(tags: Tags, shape: tuple[int, ...], grid: Grid) -> str:
    """The planes of each image now follow each other in this one file, whatever its name."""
    document, axes = minidom.parseString(tags.description), tags.axes.removeprefix("R")
    planes = int(np.prod([length for axis, length in zip(axes, shape, strict=True) if axis not in "YXS"]))
    for index, pixels in enumerate(document.getElementsByTagNameNS("*", "Pixels")):
        for axis in "XY":
            pixels.setAttribute(f"Size{axis}", str(shape[axes.index(axis)]))
            if grid.zoom != 1 and (size := pixels.getAttribute(f"PhysicalSize{axis}")):
                pixels.setAttribute(f"PhysicalSize{axis}", repr(float(size) / grid.zoom))
        for place, old in enumerate(pixels.getElementsByTagNameNS("*", "TiffData")):
            if place == 0:
                new = pixels.insertBefore(document.createElementNS(old.namespaceURI, old.tagName), old)
                new.setAttribute("IFD", str(index * planes))
                new.setAttribute("PlaneCount", str(planes))
            pixels.removeChild(old)
    return document.toxml("UTF-8").decode()
