"""A blur that varies over the frame, given as a grid of PSFs.

Each point of the scene is spread by a linear blend of the four PSFs round it, so A x = Σ kᵢ ∗ (wᵢ ⊙ x), where wᵢ is 1
at the centre of cell i and falls to 0 at its neighbours'. Each term is convolved only on the patch where wᵢ is not
zero (Hirsch and others, 2010). Those patches cover x four times, however many cells there are.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from bpp.operators.base import LocalOperator, Summary
from bpp.operators.convolution import Convolution, Span, Window
from bpp.operators.kernels import Kernel
from bpp.runtime.tensors import Region

_SAMPLED_CELLS = 9


class Placement(NamedTuple):
    """Where a frame lies within the larger one that a field describes."""

    corner: tuple[int, ...]
    sides: tuple[int, ...]
    """Those of the larger frame."""


class KernelField(Convolution):
    """`psfs` is rows × columns × height × width. Beyond the outermost centres, the nearest PSFs hold unchanged.

    The cells divide the frame equally, or the larger frame of `placement`. The other arguments are `Convolution`'s.
    """

    def __init__(
        self,
        psfs: Kernel,
        shape: tuple[int, ...],
        scale: int = 1,
        circular: bool = False,
        placement: Placement | None = None,
    ) -> None:
        reached = np.abs(psfs).mean(axis=(0, 1))
        super().__init__(reached, shape, scale, circular)
        self.psfs = psfs[:, :, *(slice(index.min(), index.max() + 1) for index in np.nonzero(reached))]
        corner, sides = placement or Placement((0, 0), tuple(part.stop - part.start for part in self.frame))
        self._places = [
            ((np.arange(axis.canvas) - axis.frame.start + first + 0.5) * cells / side - 0.5).clip(0, cells - 1)
            for axis, first, side, cells in zip(self.axes, corner, sides, psfs.shape[:2], strict=True)
        ]
        """For each row and each column of x, its place among the cells' centres."""
        self._last: tuple[object, LocalOperator] | None = None
        self._summaries: dict[int, Summary] = {}

    def restrict(self, block: Region, like: Tensor) -> LocalOperator:
        """Only the last block's transfer functions are kept."""
        key = block, self.scale, like.dtype, like.device
        if self._last is None or self._last[0] != key:
            self._last = None
            spans = [axis.span(part) for axis, part in zip(self.axes, block, strict=True)]
            rows, columns = (
                _Patches.of(places[part], axis.taps, span, like)
                for places, part, axis, span in zip(self._places, block, self.axes, spans, strict=True)
            )
            psfs = torch.from_numpy(self.psfs[rows.cells, columns.cells]).to(like)
            self._last = key, _FieldWindow(spans, self.scale, rows, columns, psfs)
        return self._last[1]

    @property
    def summary(self) -> Summary:
        """The largest norm among some of the PSFs, and the mean of what they lose."""
        if self.scale not in self._summaries:
            rows, columns = (slice(None, None, math.ceil(count / _SAMPLED_CELLS)) for count in self.psfs.shape[:2])
            some = self.psfs[rows, columns].reshape(-1, *self.psfs.shape[2:])
            norms, losses, _ = zip(*(Convolution(psf, psf.shape, self.scale).summary for psf in some), strict=True)
            self._summaries[self.scale] = Summary(max(norms), float(np.mean(losses)))
        return self._summaries[self.scale]

    @property
    def is_pointwise(self) -> bool:
        return False


class _Patches(NamedTuple):
    """Along one axis, the patches of a block: one for each of the `cells` that weigh on it, and all of one length."""

    cells: slice
    sources: Tensor
    """For each patch in turn, where its entries lie in the block."""
    weights: Tensor
    """cells × length."""
    targets: Tensor
    """For each blurred patch in turn, where its entries lie in the span's period."""
    size: int
    """Of the FFT, which holds a blurred patch whole."""

    @classmethod
    def of(cls, places: Kernel, taps: int, span: Span, like: Tensor) -> "_Patches":
        cells = slice(math.floor(places[0]), math.ceil(places[-1]) + 1)
        weights = (1 - np.abs(places - np.arange(cells.start, cells.stop)[:, None])).clip(0)
        length = int(np.count_nonzero(weights, axis=1).max())
        starts = np.minimum((weights > 0).argmax(axis=1), len(places) - length)[:, None]
        size, sources = next_fast_len(length + taps - 1, real=True), starts + np.arange(length)
        targets = (starts + np.arange(length + taps - 1) - span.shift) % span.period
        own, there = (torch.from_numpy(index.ravel()).to(like.device) for index in (sources, targets))
        return cls(cells, own, torch.from_numpy(np.take_along_axis(weights, sources, 1)).to(like), there, size)


class _FieldWindow(Window):
    """All patches go through one batch of FFTs, as a tensor of channels × rows × columns × height × width."""

    def __init__(self, spans: list[Span], scale: int, rows: _Patches, columns: _Patches, psfs: Tensor) -> None:
        super().__init__(spans)
        self._counts, self._grid = psfs.shape[:2], (rows.size, columns.size)
        self._sources, self._targets = (rows.sources, columns.sources), (rows.targets, columns.targets)
        self._weights = rows.weights[:, None, :, None] * columns.weights[None, :, None, :]
        self._transfers, self._scale = torch.fft.rfft2(psfs, self._grid), scale
        self._kept = [slice(0, scale * span.count, scale) for span in spans]
        self._sides, self._periods = [span.length for span in spans], [span.period for span in spans]

    def apply(self, step: Tensor) -> Tensor:
        blurred = self._filtered(self._cut(step, self._sources).mul_(self._weights), self._transfers)
        return self._summed(blurred, self._targets, self._periods)[:, *self._kept]

    def adjoint(self, measurements: Tensor) -> Tensor:
        spread = measurements.new_zeros(len(measurements), *self._periods)
        spread[:, *self._kept] = measurements
        patches = self._filtered(self._cut(spread, self._targets), self._transfers.conj())
        return self._summed(self._own_part(patches) * self._weights, self._sources, self._sides)

    def precondition(self, vector: Tensor, shift: float) -> Tensor:
        """A blend of each PSF's own inverse, with the roots of the weights on both sides to keep it symmetric."""
        roots, power = self._weights.sqrt(), self._power / self._scale**2
        patches = self._filtered(self._cut(vector, self._sources).mul_(roots), 1 / (shift + power))
        return self._summed(self._own_part(patches) * roots, self._sources, self._sides)

    @cached_property
    def _power(self) -> Tensor:
        return self._transfers.abs().square()

    def _filtered(self, patches: Tensor, transfers: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(patches, self._grid).mul_(transfers), self._grid)

    def _own_part(self, patches: Tensor) -> Tensor:
        return patches[..., : self._weights.shape[2], : self._weights.shape[3]]

    def _cut(self, picture: Tensor, places: tuple[Tensor, Tensor]) -> Tensor:
        """Into patches."""
        spread = picture.index_select(2, places[1]).index_select(1, places[0])
        return spread.unflatten(2, (self._counts[1], -1)).unflatten(1, (self._counts[0], -1)).transpose(2, 3)

    def _summed(self, patches: Tensor, places: tuple[Tensor, Tensor], sides: list[int]) -> Tensor:
        """The adjoint of `_cut`, for a picture with these sides."""
        height, width = (len(index) // count for index, count in zip(places, self._counts, strict=True))
        spread = patches[..., :height, :width].transpose(2, 3).reshape(len(patches), *map(len, places))
        lines = spread.new_zeros(len(spread), sides[0], len(places[1])).index_add_(1, places[0], spread)
        return spread.new_zeros(len(spread), *sides).index_add_(2, places[1], lines)
