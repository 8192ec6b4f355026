"""The parts of a picture that its blur is estimated on, so that the time does not grow with the picture."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy import fft, ndimage

from bpp._storage import in_strips
from bpp.estimates.sampling import Mask, Plane, cell_means, fine_detail
from bpp.prior.tuning import LOWEST_NOISE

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

    @classmethod
    def of(cls, grey: Plane, usable: Mask | None = None) -> "Crop":
        usable = np.ones(grey.shape, bool) if usable is None else usable
        low, high = np.quantile(grey[usable] if usable.any() else grey, [_TAIL, 1 - _TAIL]).tolist()
        contrast = max(high - low, LOWEST_NOISE)
        return cls((grey - low) / contrast, usable, contrast, low)

    @cached_property
    def ground(self) -> float:
        """The commonest brightness, which on a page is the paper's."""
        counts, edges = np.histogram(self.grey, "rice")
        return float(edges[counts.argmax() : counts.argmax() + 2].mean())

    def reduced(self, factor: float) -> "Crop":
        if factor == 1:
            return self
        return replace(self, grey=_resized(self.grey, factor), usable=_resized(self.usable, factor) > 0.7)


@dataclass(frozen=True)
class Survey:
    """A whole picture in grey, at least 32 px a side, and the pixels in it that a blur should explain."""

    grey: Plane
    usable: Mask
    _richest: dict[int, Crop] = field(default_factory=dict, init=False, repr=False)

    def richest(self, side: int) -> Crop:
        """The square with most edges in all four directions: an edge says nothing of the blur along it."""
        if side not in self._richest:
            self._richest[side] = self._best(self._edges, side)
        return self._richest[side]

    def sharpest(self, side: int) -> Crop:
        return self._best(self._details, side)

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
        return in_strips(lambda usable: ndimage.minimum_filter(usable, 5), self.usable, reach=2)

    def _powers(self, detail: Callable[[Plane], Plane]) -> Plane:
        return cell_means(
            in_strips(lambda grey, clear: detail(grey) ** 2 * clear, self.grey, self._clear, reach=2), _CELL
        )

    def _best(self, cells: Plane, side: int) -> Crop:
        counts = [min(side // _CELL, length) for length in cells.shape[1:]]
        scores = F.avg_pool2d(torch.from_numpy(cells), counts, 1).add(1e-12).log().sum(0)
        corner = divmod(int(scores.argmax()), scores.shape[1])
        region = tuple(slice(_CELL * first, _CELL * first + side) for first in corner)
        return Crop.of(self.grey[region], self.usable[region])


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


@lru_cache(maxsize=8)
def roughness(shape: tuple[int, ...]) -> Plane:
    """The power that `gradients` passes, laid out as by `rfft2`."""
    down, across = (4 * np.sin(np.pi * f) ** 2 for f in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
    return np.add.outer(down, across, dtype=np.float32)


def _resized(plane: NDArray[Any], factor: float) -> Plane:
    values = torch.from_numpy(plane).float()[None, None]
    return F.interpolate(values, scale_factor=factor, mode="bilinear", antialias=True)[0, 0].numpy()
