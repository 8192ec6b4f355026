"""Zeiss's CZI, through czifile. Each scene is a series, with its tiles put together."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import czifile
import numpy as np
from numpy.typing import NDArray

from bpp.images.formats.microscopes import Series
from bpp.images.optics import IMMERSIONS, Optics, micrometres, positive
from bpp.runtime.storage import new_array

_RENAMED = {"S": "scene", "0": "S"}


@contextmanager
def series(path: Path) -> Iterator[list[Series]]:
    with czifile.CziFile(str(path)) as file:
        root, axes = ElementTree.fromstring(file.metadata() or "<none/>"), [_RENAMED.get(one, one) for one in file.axes]
        channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
        names = tuple(one.get("Name", "") for one in channels)
        seconds = positive(root.findtext(".//Dimensions/T/Positions/Interval/Increment"))
        # The library's own array would span all scenes, with the empty slide between them.
        scenes: dict[int, list[Any]] = {}
        for tile in file.filtered_subblock_directory:
            if tile.stored_shape == tile.shape:  # the others are reduced copies
                scenes.setdefault(dict(zip(axes, tile.start, strict=True)).get("scene", 0), []).append(tile)
        found = []
        for _, tiles in sorted(scenes.items()):
            corner = np.min([tile.start for tile in tiles], axis=0)
            shape = np.max([np.add(tile.start, tile.shape) for tile in tiles], axis=0) - corner
            sizes = dict(zip(axes, shape.tolist(), strict=True))
            long = {axis: length for axis, length in sizes.items() if length > 1 or axis in ("Y", "X")}
            load = partial(_joined, tiles, corner, sizes, file.dtype)
            found.append(Series(path.stem, long, load, _optics(root, channels), names, seconds))
        yield found


def _joined(tiles: list[Any], corner: NDArray[Any], sizes: dict[str, int], dtype: Any, place: dict[str, int]) -> Any:
    array = new_array(tuple(sizes.values()), dtype)
    for tile in tiles:
        start = tile.start - corner
        array[tuple(map(slice, start, start + tile.shape))] = tile.data_segment().data()
    return array[tuple(place.get(axis, slice(None)) for axis in sizes)]


def _optics(root: ElementTree.Element, channels: list[ElementTree.Element]) -> Optics:
    depth, height, width = (
        micrometres(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") for axis in "ZYX"
    )
    lens = ".//Information/Instrument/Objectives/Objective"
    index = positive(root.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex"))
    return Optics(
        voxel=(depth, height, width),
        aperture=positive(root.findtext(f"{lens}/LensNA")),
        immersion=index or IMMERSIONS.get(root.findtext(f"{lens}/Immersion", "").lower()),
        wavelengths=tuple(positive(one.findtext("EmissionWavelength")) for one in channels),
    )
