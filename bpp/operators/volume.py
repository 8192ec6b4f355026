"""The blur of a volume. Its PSF may be as large as a block, so the memory of its FFTs needs a bound of its own."""

import math
from functools import cached_property
from itertools import product

import numpy as np
from torch import Tensor

from bpp.operators.base import LocalOperator, Summary
from bpp.operators.convolution import Convolution
from bpp.operators.kernels import Kernel
from bpp.runtime.storage import new_like
from bpp.runtime.tensors import Region

LARGEST_GRID = 8_000_000
"""The voxels of one FFT, unless the PSF alone takes more."""


class VolumeBlur(Convolution):
    """A convolution by a non-negative 3-D PSF that sums to 1, for measurements whose sides end `shape`."""

    def __init__(self, psf: Kernel, shape: tuple[int, ...], circular: bool = False) -> None:
        super().__init__(psf, shape, circular=circular)
        self._psf, self._measured = psf, tuple(shape[-3:])

    def restrict(self, block: Region, like: Tensor) -> LocalOperator:
        """Only the last block's transfer function is kept."""
        window = super().restrict(block, like)
        if len(self._filters) > 1:
            del self._filters[next(iter(self._filters))]
        return window

    def apply(self, x: Tensor) -> Tensor:
        if self.circular:
            return super().apply(x)
        result, window = new_like(x, (len(x), *self._measured)), self._tile_window(x)
        for tile, seen in self._tiles:
            part = result[:, *tile]
            part.copy_(window.apply(x[:, *seen])[:, *map(slice, part.shape[1:])])
        return result

    def adjoint(self, measurements: Tensor) -> Tensor:
        if self.circular:
            return super().adjoint(measurements)
        result, window = new_like(measurements, (len(measurements), *self.domain)), self._tile_window(measurements)
        for tile, seen in self._tiles:
            part = result[:, *seen]
            part.add_(window.adjoint(measurements[:, *tile])[:, *map(slice, part.shape[1:])])
        return result

    @property
    def summary(self) -> Summary:
        """What is lost is the share of white noise's power that the PSF does not pass."""
        return Summary(norm=1.0, lost=1 - float(np.square(self.kernel).sum()))

    def _tile_window(self, like: Tensor) -> LocalOperator:
        return self._of_tile.restrict(tuple(slice(0, side) for side in self._of_tile.domain), like)

    @cached_property
    def _tile_sides(self) -> tuple[int, ...]:
        """The measurements are cut into equal tiles, so that all share one transfer function."""
        counts, reach = np.ones(3, int), np.array(self.reach)
        while math.prod((sides := -(np.negative(self._measured) // counts)) + reach) > LARGEST_GRID:
            if (sides <= reach + 1).all():
                break
            counts[np.argmax(sides / (reach + 1))] += 1
        return tuple(sides.tolist())

    @cached_property
    def _of_tile(self) -> Convolution:
        return Convolution(self._psf, self._tile_sides)

    @cached_property
    def _tiles(self) -> list[tuple[Region, Region]]:
        """Each tile of the measurements, with the part of x that it sees. The last along an axis may end beyond it."""
        corners = product(*(range(0, *pair) for pair in zip(self._measured, self._tile_sides, strict=True)))

        def box(corner: tuple[int, ...], sides: tuple[int, ...]) -> Region:
            return tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))

        return [(box(corner, self._tile_sides), box(corner, self._of_tile.domain)) for corner in corners]
