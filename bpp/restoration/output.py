"""A restored picture in its file's type, filled plane by plane, and what that type could not hold."""

import math
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from bpp.images.picture import Grid, Picture
from bpp.runtime.storage import new_array

_NOTABLE_SHARE = 0.05
"""Of a plane's light. If rounding changes more, the user is told."""
_SAMPLED_PIXELS = 1_000_000


class Part(NamedTuple):
    """What the solver takes at once: one plane, in grey or in colour, or a volume, whose `place` has a slice for Z."""

    channel: int
    place: tuple[Any, ...]
    bands: slice

    def planes(self) -> list["Part"]:
        """Those that it consists of."""
        ranges = (range(at.stop) if isinstance(at, slice) else [at] for at in self.place)
        return [self._replace(place=place) for place in product(*ranges)]


class Output:
    """A picture of one type that is filled plane by plane, with the axes and metadata of `original`."""

    def __init__(self, original: Picture, dtype: Any, white: float) -> None:
        self._original, self.dtype, self._white = original, dtype, white
        self.picture = original
        """The original, until the first plane is put."""
        self.cut_off = 0
        """How many values the type could not hold."""
        self.rounded_away = 0.0
        """The largest share of a plane's light that rounding has changed."""
        self.earlier: dict[str, Any] = {}
        """The `pixels` and `alpha` that an interrupted run had filled."""

    def filled(self) -> dict[str, Any]:
        """The `pixels` and `alpha` so far, for a resumed run's `earlier`."""
        arrays = {"pixels": self.picture.pixels, "alpha": self.picture.alpha}
        return self.earlier if self.picture is self._original else {k: v for k, v in arrays.items() if v is not None}

    def warnings(self) -> list[str]:
        lines, dtype = [], np.dtype(self.dtype)
        if self.cut_off:
            line = f"{self.cut_off} restored values lie well beyond what {dtype} holds, and were cut off"
            lines.append(f"{line}; give and take floats to keep them")
        if self.rounded_away > _NOTABLE_SHARE:
            line = f"its values are so low that rounding them to {dtype} changed its light by {self.rounded_away:.0%}"
            lines.append(f"{line}; give it as floats, or write a .npy file")
        return lines

    def put(self, part: Part, values: Tensor, grid: Grid) -> None:
        if values.ndim > 3:
            for plane_part, plane_values in zip(part.planes(), values.unbind(1), strict=True):
                self.put(plane_part, plane_values, grid)
            return
        original = self._original
        given, floats = original.plane(part.place, part.bands), values.cpu().numpy()
        plane = given.with_floats(floats, self._white, self.dtype)
        self.cut_off += given.cut_off(floats, self._white, self.dtype)
        self.rounded_away = max(self.rounded_away, _rounded_away(given, floats, plane, self._white))
        if self.picture is original:
            shape = (*original.planes, *plane.pixels.shape[:2])
            pixels = new_array((*shape, original.pixels.shape[-1]), self.dtype)
            alpha = None if plane.alpha is None else new_array(shape, self.dtype)
            self.picture = replace(plane, pixels=pixels, alpha=alpha, axes=original.axes, grid=grid)
            self.picture = replace(self.picture, **self.earlier)
        self.picture.pixels[part.place][..., part.bands] = plane.pixels
        if self.picture.alpha is not None:
            self.picture.alpha[part.place] = plane.alpha


def _rounded_away(given: Picture, restored: NDArray[Any], rounded: Picture, white: float) -> float:
    """The share of the plane's light, above its darkest value, that rounding the `restored` values has changed.

    Where there is under a photon a pixel, the restored values are small fractions, which all round to nothing.
    """
    if rounded.is_float or given.is_float:
        return 0.0
    some = slice(None, None, 1 + math.isqrt(restored[0].size // _SAMPLED_PIXELS))
    own_white = white if given.pixels.dtype == rounded.pixels.dtype else given.data_range()
    measured = given.cut(some, some).marked_floats(own_white)
    if np.isnan(measured).all():
        return 0.0
    planes = measured, restored[:, some, some], rounded.cut(some, some).marked_floats(white)
    mean, exact, kept = (float(np.nanmean(plane, dtype=np.float64)) for plane in planes)
    light = mean - float(np.nanmin(measured))
    return (abs(kept - mean) - abs(exact - mean)) / light if light > 0 else 0.0
