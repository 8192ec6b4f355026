"""The parts of a picture that its blur is estimated on, so that the time does not grow with the picture."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy import fft, ndimage
from torch import Tensor

from bpp.estimates.highlights import clipped
from bpp.estimates.light import GAMMA
from bpp.estimates.sampling import Mask, Plane, cell_means, fine_detail, grey_of
from bpp.prior.tuning import LOWEST_NOISE
from bpp.runtime.storage import in_strips
from bpp.runtime.tensors import Region

_CELL = 16
_TAIL = 0.005
"""The share of a crop that may lie beyond its black, and beyond its white."""


@dataclass(frozen=True)
class Crop:
    """`grey` is the picture less `black`, over `contrast`, so that it spans about 0 to 1."""

    grey: Plane
    usable: Mask
    contrast: float
    black: float
    lit: Mask | None = None
    """Its clipped highlights."""
    region: Region = field(default=np.s_[:, :])
    """Where it lies in the picture."""

    @classmethod
    def of(cls, grey: Plane, usable: Mask | None = None) -> "Crop":
        """What is not `usable` is filled in smoothly."""
        usable = np.ones(grey.shape, bool) if usable is None else usable
        if usable.any() and not usable.all():
            near, share = (
                ndimage.uniform_filter(values, 2 * _CELL - 1, np.float32) for values in (grey * usable, usable)
            )
            grey = np.where(usable, grey, (near + _TAIL * grey) / (share + _TAIL))
        low, high = np.quantile(grey[usable] if usable.any() else grey, [_TAIL, 1 - _TAIL]).tolist()
        contrast = max(high - low, LOWEST_NOISE)
        return cls((grey - low) / contrast, usable, contrast, low)

    @cached_property
    def without_highlights(self) -> "Crop":
        """No blur explains those, since their brightness is unknown. White that is the commonest colour is paper."""
        if self.lit is None or not self.lit.any() or self.ground >= self.grey[self.lit].min():
            return self
        return Crop.of(self.values, self.usable & ~ndimage.maximum_filter(self.lit, 7))

    @cached_property
    def in_light(self) -> "Crop":
        """With a camera's gamma curve undone."""
        return Crop.of(self.values.clip(0) ** GAMMA, self.usable)

    @property
    def values(self) -> Plane:
        """On the picture's own scale."""
        return self.grey * self.contrast + self.black

    @cached_property
    def ground(self) -> float:
        """The commonest brightness, which on a page is the paper's."""
        counts, edges = np.histogram(self.grey, "rice")
        return float(edges[counts.argmax() : counts.argmax() + 2].mean())

    def reduced(self, factor: float) -> "Crop":
        if factor == 1:
            return self
        return Crop(_resized(self.grey, factor), _resized(self.usable, factor) > 2 / 3, self.contrast, self.black)


class Survey:
    """Finds the parts of a C×H×W picture that say most about its blur. `marks` are not of the scene."""

    def __init__(self, picture: Tensor, marks: Mask | None) -> None:
        inside: Region = np.s_[:, :]
        if marks is not None:
            (inside,) = ndimage.find_objects(in_strips(np.logical_not, marks).view(np.uint8))
        self.grey, self._marks = grey_of(picture)[inside], None if marks is None else marks[inside]
        self._corner = [part.start or 0 for part in inside]
        self._lit = in_strips(lambda part: 2 * part.sum(axis=0) > len(part), clipped(picture))[inside]
        self._richest: dict[int, Crop] = {}

    def richest(self, side: int) -> Crop:
        """The square with most edges in all four directions: an edge says nothing of the blur along it."""
        if side not in self._richest:
            self._richest[side] = self._best(self._edges, side)
        return self._richest[side]

    def sharpest(self, side: int) -> Crop:
        return self._best(self._details, side)

    def sharpest_of_part(self, side: int, place: tuple[int, ...], count: int) -> Crop:
        """Within the part at this row and column, of `count` × `count` equal parts, which may overlap."""
        lengths, least = self._details.shape[1:], math.ceil(side / _CELL)
        starts = [min(at * length // count, length - least) for at, length in zip(place, lengths, strict=True)]
        rows, columns = (
            slice(at, at + max(least, length // count)) for at, length in zip(starts, lengths, strict=True)
        )
        return self._best(self._details[:, rows, columns], side, (rows.start, columns.start))

    @cached_property
    def _edges(self) -> Plane:
        def step(grey: Plane, shift: tuple[int, int]) -> Plane:
            return np.roll(np.pad(grey, 2, mode="edge"), shift, (0, 1))[2:-2, 2:-2] - grey

        return np.sqrt([self._powers(partial(step, shift=shift)) for shift in ((2, 0), (0, 2), (2, 2), (2, -2))])

    @cached_property
    def _details(self) -> Plane:
        return np.stack([self._powers(partial(fine_detail, axis=axis)) for axis in (0, 1)])

    @cached_property
    def _clear(self) -> Mask:
        def clear(lit: Mask, marks: Mask | None) -> Mask:
            spoilt = lit if marks is None else lit | marks
            return ~ndimage.maximum_filter(spoilt, _CELL // 2 + 1) if spoilt.any() else ~spoilt

        return in_strips(clear, self._lit, self._marks, reach=_CELL // 4)

    def _powers(self, detail: Callable[[Plane], Plane]) -> Plane:
        """In cells. Marks and highlights only decide where nothing else does."""

        def power(grey: Plane, clear: Mask) -> Plane:
            return detail(grey) ** 2 * np.where(clear, np.float32(1), np.float32(_TAIL**2))

        return cell_means(in_strips(power, self.grey, self._clear, reach=2), _CELL)

    def _best(self, cells: Plane, side: int, origin: tuple[int, int] = (0, 0)) -> Crop:
        """`origin` is the place of the first of these `cells` among all."""
        down, across = (min(side // _CELL, length) for length in cells.shape[1:])
        means = F.avg_pool2d(F.avg_pool2d(torch.from_numpy(cells), (down, 1), 1), (1, across), 1)
        scores = means.add(1e-12).log().sum(0)
        corner = np.add(origin, divmod(int(scores.argmax()), scores.shape[1])).tolist()
        region = tuple(slice(_CELL * first, _CELL * first + side) for first in corner)
        crop = Crop.of(self.grey[region], None if self._marks is None else ~self._marks[region])
        rows, columns = (slice(part.start + at, part.stop + at) for part, at in zip(region, self._corner, strict=True))
        return replace(crop, lit=self._lit[region], region=(rows, columns))


def periodic(plane: Plane, margin: int) -> Plane:
    """Extended at the bottom and right by ramps back to the first row and column, to a size that suits the FFT."""
    for _ in range(2):
        count = fft.next_fast_len(len(plane) + margin, real=True) - len(plane)
        ramp = np.linspace(plane[-1], plane[0], count + 2, dtype=plane.dtype)[1:-1]
        plane = np.concatenate([plane, ramp]).T
    return np.ascontiguousarray(plane)


def gradients(plane: Plane) -> Plane:
    """The differences down and across, round a circular border."""
    both = np.empty((2, *plane.shape), plane.dtype)
    both[0, :-1], both[0, -1] = plane[1:], plane[0]
    both[1, :, :-1], both[1, :, -1] = plane[:, 1:], plane[:, 0]
    both -= plane
    return both


def slopes(plane: Plane) -> Plane:
    """The size of the gradient, at every pixel but those of the last row and column."""
    down, across = gradients(plane)[:, :-1, :-1]
    return np.sqrt(down**2 + across**2)


def gradients_adjoint(both: Plane) -> Plane:
    plane = np.roll(both[0], 1, 0)
    plane += np.roll(both[1], 1, 1)
    plane -= both[0]
    plane -= both[1]
    return plane


@lru_cache(maxsize=8)
def roughness(shape: tuple[int, ...]) -> Plane:
    """The power that `gradients` passes, laid out as by `rfft2`."""
    down, across = (4 * np.sin(np.pi * f) ** 2 for f in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
    return np.add.outer(down, across, dtype=np.float32)


def _resized(plane: NDArray[Any], factor: float) -> Plane:
    values = torch.from_numpy(plane).float()[None, None]
    return F.interpolate(values, scale_factor=factor, mode="bilinear", antialias=True)[0, 0].numpy()
