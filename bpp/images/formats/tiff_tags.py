"""What ImageJ, OME and GeoTIFF files say of their pixels: kept as it was, and corrected for pixels of another size."""

import json
from typing import Any, NamedTuple

import numpy as np
import tifffile

from bpp.images.formats import gdal, ome
from bpp.images.optics import Optics, micrometres
from bpp.images.picture import Grid

DESCRIPTION = 270
_SCALE, _TIE_POINTS, _MATRIX, _GEO_KEYS, _RATIONAL_MODEL = 33550, 33922, 34264, 34735, 50844
_GEO = (_SCALE, _TIE_POINTS, _MATRIX, _GEO_KEYS, 34736, 34737, gdal.METADATA, gdal.NO_DATA, _RATIONAL_MODEL)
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
    imagej_without_shapes: list[Tag] | None
    """ImageJ's tags without the selection and the overlay, if it has either. Those are drawn on the old pixels."""
    masked: bool = False
    """Whether the picture's alpha stands for a mask of GDAL's."""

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
    imagej, without_shapes = page.tags.valueof(_IMAGEJ[1]) or {}, None
    if {"ROI", "Overlays"} & set(imagej):
        rest = {key: value for key, value in imagej.items() if key not in ("ROI", "Overlays")}
        without_shapes = list(tifffile.imagej_metadata_tag(rest, tiff.byteorder))
    description = (kind == "ome" and tiff.ome_metadata) or page.description
    return Tags(kind, description, extra, resolution, options, tiff.byteorder, shape, axes, without_shapes)


def optics(tags: Tags, imagej: dict[str, Any] | None) -> Optics:
    """What OME's description or ImageJ's calibration says."""
    if tags.kind == "ome":
        return ome.optics(tags.description)
    stated, (across, down) = imagej or {}, tags.resolution or (0, 0)
    lengths = {"z": stated.get("spacing"), "y": down and 1 / down, "x": across and 1 / across}
    units = {axis: str(stated.get(f"{axis}unit", stated.get("unit", ""))) for axis in lengths}
    depth, height, width = (micrometres(length, units[axis]) for axis, length in lengths.items())
    return Optics((depth, height, width))


def remarks(tags: Tags, series: tifffile.TiffPageSeries) -> tuple[str, ...]:
    lost = [name for code, name in _NOT_KEPT.items() if code in series.keyframe.tags]
    lost += [f"{_MAKERS[tags.kind]} metadata"] if tags.kind in _MAKERS else []
    lost += ["OME metadata, which lie in another file"] if series.keyframe.is_ome and tags.kind != "ome" else []
    lost += ["pyramid of reduced copies"] * series.is_pyramidal
    lines = [f"not carried over: its {', '.join(lost)}"] if lost else []
    lines += ["its planes lie in several files, and the output holds all of them"] if series.is_multifile else []
    return tuple(lines)


def description(tags: Tags, series: Any, grid: Grid) -> tuple[str | None, list[str]]:
    """That of the array `series`, and the names of what was removed from it.

    It is None for a dialect that is not written, so that tifffile's own replaces it.
    """
    if tags.kind == "ome":
        return ome.corrected(tags.description, tags.axes.removeprefix("R"), series, grid)
    if tags.kind == "shaped":
        own = json.loads(tags.description) if tags.description.startswith("{") else {}
        return json.dumps(
            {key: value for key, value in {**own, "shape": series.shape}.items() if key != "truncated"}
        ), []
    if tags.kind == "imagej" and grid != Grid():
        lines = dict(line.partition("=")[::2] for line in tags.description.splitlines() if line)
        for key in ("xorigin", "yorigin"):
            origin = _from_corner(float(lines.get(key, 0)), grid, key == "xorigin")
            lines |= {key: str(origin)} if key in lines or (origin and "unit" in lines) else {}
        return "".join(f"{key}={value}\n" for key, value in lines.items()), []
    is_stale = tags.description.rstrip().endswith("OME>")  # it points to a file that was not found
    return (tags.description if tags.kind in ("imagej", "generic", "uniform") and not is_stale else None), []


def extra_tags(tags: Tags, grid: Grid) -> tuple[list[Tag], list[str]]:
    """ImageJ's and GeoTIFF's tags for the new pixels, and the names of what was removed from them."""
    extra, removed = list(tags.extra), []
    for index, (code, dtype, _, value, once) in enumerate(extra):
        if code == gdal.METADATA and (kept := gdal.without_statistics(value)) != value:
            extra[index], removed = (code, dtype, len(kept), kept, once), ["GDAL's statistics"]
    if grid == Grid():
        return extra, removed
    if tags.imagej_without_shapes is not None:
        extra = [*(tag for tag in extra if tag[0] not in _IMAGEJ), *tags.imagej_without_shapes]
        removed.append("ImageJ's selection and overlay")
    keys: list[Any] = next((np.reshape(tag[3], (-1, 4)).tolist() for tag in tags.extra if tag[0] == _GEO_KEYS), [])
    centred = [1025, 0, 1, 2] in keys  # PixelIsPoint: coordinates count from a pixel's centre, and not its corner
    shift = np.array([grid.shift[column] if centred else _from_corner(0, grid, column) for column in (True, False)])
    moved = []
    for code, dtype, count, value, once in extra:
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
    return moved, removed


def _from_corner(place: float, grid: Grid, column: bool) -> float:
    return grid.zoom * (place - 0.5) + grid.shift[column] + 0.5
