"""Microscopes' own formats, each through its library. A series is read as an OME-TIFF would be, and is written as one.

Each module here has a function `series(path)`, a context manager that yields the file's `Series`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpp.images.formats import ome, recognise, split_series
from bpp.images.formats.tiff_tags import Tags
from bpp.images.optics import Optics
from bpp.images.picture import Header, Picture, from_array
from bpp.runtime.errors import InputError, require

_AXES = "TCZYXS"


class Series(NamedTuple):
    """One image of a file."""

    name: str
    sizes: dict[str, int]
    """Its axes and their lengths. Each place along an axis that OME lacks, such as positions, becomes a series."""
    load: Callable[[dict[str, int]], NDArray[Any]]
    """Takes a place along each of those axes, and returns the array along the other ones."""
    optics: Optics
    channel_names: tuple[str, ...] = ()
    seconds: float | None = None
    """From one time to the next."""


def count(path: Path) -> int:
    """The number of its series."""
    with _opened(path) as found:
        return len(found)


def shape(path: Path) -> tuple[int, ...]:
    with _chosen(path) as (series, _):
        sizes = _upright(series).sizes
        return sizes["Y"], sizes["X"], sizes.get("S", 1), math.prod(sizes.get(axis, 1) for axis in "TCZ")


def read(path: Path) -> Picture:
    with _chosen(path) as (stored, place):
        series, array = _upright(stored), stored.load(place)
    remarks = ["of its metadata, only the calibration, the channels' names and the optics are carried over"]
    remarks += [] if "Y" in stored.sizes else ["it is a scan along Z, which became the rows of its planes"]
    own = [axis for axis in series.sizes if axis in _AXES]
    axes = "".join(axis for axis in _AXES if axis in own)
    array = array.reshape([series.sizes[axis] for axis in own]).transpose([own.index(axis) for axis in axes])
    array = array.astype(np.float32) if array.dtype == np.float16 else array  # OME has no such type
    picture = from_array(array, axes, alpha=False, exact=True)
    described = ome.describe(picture, series.name, series.optics, series.channel_names, series.seconds)
    options = {"photometric": "rgb" if "S" in axes else "minisblack", "colormap": None}
    tags = Tags("ome", described, [], None, options, "=", array.shape, axes, None)
    return replace(picture, header=Header("TIFF", tags.holds, tags), optics=series.optics, remarks=tuple(remarks))


def _upright(series: Series) -> Series:
    """A scan along X and Z alone gets Z for its rows."""
    if "Y" in series.sizes:
        return series
    require({"Z", "X"} <= set(series.sizes), f"its series {series.name} holds no planes")
    depth, _, width = series.optics.voxel
    sizes = {axis.replace("Z", "Y"): length for axis, length in series.sizes.items()}
    return series._replace(sizes=sizes, optics=series.optics._replace(voxel=(None, depth, width)))


@contextmanager
def _chosen(path: Path) -> Iterator[tuple[Series, dict[str, int]]]:
    file, index = split_series(path)
    with _opened(file) as found:
        require(found, "it holds no image")
        choices = f"it holds {len(found)} series; choose from {file}:0 to {file}:{len(found) - 1}"
        require(len(found) == 1 if index is None else index < len(found), choices)
        yield found[index or 0]


@contextmanager
def _opened(path: Path) -> Iterator[list[tuple[Series, dict[str, int]]]]:
    name = recognise(path).name
    try:
        module = import_module(f"{__name__}.{name.lower()}")
    except ImportError as error:
        raise InputError(f"{name} needs {error.name}: pip install 'block-phila[microscopy]'") from None
    with module.series(path) as found:
        others = [{axis: length for axis, length in one.sizes.items() if axis not in _AXES} for one in found]
        yield [
            (one, dict(zip(sizes, place, strict=True)))
            for one, sizes in zip(found, others, strict=True)
            for place in np.ndindex(*sizes.values())
        ]
