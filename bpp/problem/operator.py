"""The forward operator A of every task: convolve, subsample, mask."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from bpp.problem.kernels import Kernel
from bpp.runtime.storage import new_like
from bpp.runtime.tensors import Region, tiles


@dataclass(frozen=True)
class Axis:
    """One axis of A: measurement i is Σ_u kernel[u] · x[scale·i + anchor − u]."""

    measured: int
    canvas: int
    frame: slice
    taps: int
    anchor: int
    scale: int
    circular: bool

    @classmethod
    def of(cls, measured: int, taps: int, centre: int, scale: int, circular: bool) -> "Axis":
        length = measured * scale
        before = 0 if circular else max(0, taps - 1 - centre)
        after = 0 if circular else max(0, centre + 1 - scale)
        frame = slice(before, before + length)
        return cls(measured, before + length + after, frame, taps, centre + before, scale, circular)

    def span(self, part: slice) -> "_Span":
        """The measurements that the unknowns in `part` reach."""
        length = part.stop - part.start
        first = math.ceil((part.start - self.anchor) / self.scale)
        stop = (part.stop + self.taps - 2 - self.anchor) // self.scale + 1
        if self.circular and (stop - first > self.measured or length == self.canvas):
            everything = slice(0, self.measured)
            return _Span(length, self.measured, self.canvas, self.anchor - part.start, [(everything, everything)])
        if not self.circular:
            first, stop = max(first, 0), min(stop, self.measured)
        count = max(0, stop - first)
        shift = self.scale * first + self.anchor - part.start
        unaliased = max(length + max(0, self.taps - 1 - shift), self.scale * count + max(0, shift + 1 - self.scale))
        period = self.scale * next_fast_len(math.ceil(unaliased / self.scale), real=True)
        first %= self.measured
        split = min(count, self.measured - first)
        pieces = [(slice(first, first + split), slice(0, split)), (slice(0, count - split), slice(split, count))]
        return _Span(length, count, period, shift, pieces[: 1 + (split < count)])


@dataclass(frozen=True)
class _Span:
    """`length` unknowns reach `count` measurements, through an FFT of size `period`.

    Each piece pairs a slice of all measurements with its slice of these; a circular border makes two.
    """

    length: int
    count: int
    period: int
    shift: int
    pieces: list[tuple[slice, slice]]


class Operator:
    """A x = seen ⊙ (kernel ∗ x)[::scale, ::scale], for measurements of height and width `shape`.

    The unknown x lives on a canvas. With a circular border that is the picture itself. With an open
    border it also has the margin that the kernel reaches, and `frame` is the picture within it.
    `seen` is a boolean 1×h×w or C×h×w tensor.
    """

    def __init__(
        self, kernel: Kernel, shape: tuple[int, ...], scale: int = 1, circular: bool = False, seen: Tensor | None = None
    ) -> None:
        rows, columns = np.nonzero(kernel)
        corner = int(rows.min()), int(columns.min())
        self.kernel = kernel[corner[0] : rows.max() + 1, corner[1] : columns.max() + 1]
        self.scale, self.circular, self.seen = scale, circular, seen
        self.axes = [
            Axis.of(shape[axis - 2], self.kernel.shape[axis], kernel.shape[axis] // 2 - corner[axis], scale, circular)
            for axis in (0, 1)
        ]
        self.canvas = self.axes[0].canvas, self.axes[1].canvas
        self.frame: Region = self.axes[0].frame, self.axes[1].frame
        self._filters: dict[Any, _Filter] = {}

    def window(self, block: Region, like: Tensor) -> "Window":
        """A restricted to one block of the canvas, computing on the device and in the type of `like`."""
        spans = self.axes[0].span(block[0]), self.axes[1].span(block[1])
        key = (*((span.period, span.shift) for span in spans), like.dtype, like.device)
        if key not in self._filters:
            self._filters[key] = _Filter(self.kernel, spans, self.scale, like)
        return Window(self, spans, self._filters[key])

    def __call__(self, x: Tensor) -> Tensor:
        result = new_like(x, (len(x), self.axes[0].measured, self.axes[1].measured))
        for tile in tiles(x.shape):
            window = self.window(tile, x)
            window.add_to(result, window.apply(x[:, *tile]))
        return result

    def adjoint(self, y: Tensor) -> Tensor:
        result = new_like(y, (len(y), *self.canvas))
        for tile in tiles(result.shape):
            window = self.window(tile, y)
            result[:, *tile] = window.adjoint(window.take(y))
        return result

    def crop(self, x: Tensor, extent: Region | None = None) -> Tensor:
        """The frame of a canvas, or an `extent` relative to the frame. Beyond the canvas its edges repeat."""
        if extent is None:
            return x[:, *self.frame]
        for dim, (axis, part) in enumerate(zip(self.axes, extent, strict=True), start=1):
            index = torch.arange(part.start, part.stop, device=x.device) + axis.frame.start
            x = x.index_select(dim, index.clamp(0, axis.canvas - 1))
        return x

    @property
    def norm(self) -> float:
        """‖A‖, for a kernel that is smooth at the scale of the subsampling."""
        return float(np.abs(self.kernel).sum()) / self.scale

    def lost_share(self) -> float:
        """The share of the picture's frequencies that the blur and the subsampling all but remove."""
        power = np.abs(np.fft.fft2(self.kernel, [max(64, side) for side in self.kernel.shape])) ** 2
        return 1 - min(float(np.mean(power / (power + 0.01)) * 1.01), self.scale**-2)


class _Filter:
    """The kernel's transfer function on one FFT grid. Blocks of one size share it."""

    def __init__(self, kernel: Kernel, spans: tuple[_Span, _Span], scale: int, like: Tensor) -> None:
        self.grid, self._scale = (spans[0].period, spans[1].period), scale
        rows, columns = (
            (np.arange(taps) - span.shift) % span.period for taps, span in zip(kernel.shape, spans, strict=True)
        )
        folded = np.zeros(self.grid)
        np.add.at(folded, np.ix_(rows, columns), kernel)
        self.transfer = torch.fft.rfft2(torch.from_numpy(folded).to(like))
        self.conjugate = self.transfer.conj().resolve_conj()

    @cached_property
    def power(self) -> Tensor:
        """The spectrum of A Aᵀ on this grid."""
        power = self.transfer.abs().square()
        if self._scale == 1:
            return power
        return torch.fft.rfft2(torch.fft.irfft2(power, self.grid)[:: self._scale, :: self._scale]).real.clamp(min=0)


class Window:
    """M = A U for one block U: it maps a step on the block to the change in the measurements it reaches."""

    def __init__(self, operator: Operator, spans: tuple[_Span, _Span], kernel: _Filter) -> None:
        self._rows, self._columns = spans
        self._filter, self._scale = kernel, operator.scale
        self._seen = None if operator.seen is None else self.take(operator.seen)
        self._pointwise = operator.kernel.size == 1 and all(
            axis.anchor == 0 and axis.canvas == axis.measured for axis in operator.axes
        )
        covers = (self._rows.length, self._columns.length) == operator.canvas
        self.has_closed_form = self._pointwise or (operator.circular and covers and self._seen is None)
        """Whether `solve` is exact."""
        self._gain = float(operator.kernel.flat[0])

    def take(self, measurements: Tensor) -> Tensor:
        """The part of a measurement-shaped tensor that this block reaches."""
        strips = [
            torch.cat([measurements[:, rows, columns] for columns, _ in self._columns.pieces], dim=2)
            for rows, _ in self._rows.pieces
        ]
        return torch.cat(strips, dim=1) if len(strips) > 1 else strips[0]

    def add_to(self, measurements: Tensor, change: Tensor) -> None:
        for rows, own_rows in self._rows.pieces:
            for columns, own_columns in self._columns.pieces:
                measurements[:, rows, columns] += change[:, own_rows, own_columns]

    def masked(self, measurements: Tensor) -> Tensor:
        return measurements if self._seen is None else measurements * self._seen

    def apply(self, step: Tensor) -> Tensor:
        if self._pointwise:
            return self.masked(step * self._gain)
        return self.masked(self._down(step)[:, : self._rows.count, : self._columns.count])

    def adjoint(self, measurements: Tensor) -> Tensor:
        measurements = self.masked(measurements)
        return measurements * self._gain if self._pointwise else self._up(measurements)

    def solve(self, vector: Tensor, shift: float) -> Tensor:
        """(shift·I + MᵀM)⁻¹ vector, as if the window were circular. Otherwise it is a preconditioner."""
        if self._pointwise:
            return vector / (shift + self.masked(torch.full_like(vector, self._gain**2)))
        if self._scale == 1:
            return self._crop(self._convolve(vector, 1 / (shift + self._filter.power)))
        coarse = self._down(vector)  # Woodbury: the inverse is taken on the coarse grid, where it is diagonal
        coarse = torch.fft.irfft2(torch.fft.rfft2(coarse) / (shift + self._filter.power), coarse.shape[1:])
        return (vector - self._up(coarse)) / shift

    def _convolve(self, x: Tensor, transfer: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(x, self._filter.grid).mul_(transfer), self._filter.grid)

    def _down(self, x: Tensor) -> Tensor:
        return self._convolve(x, self._filter.transfer)[:, :: self._scale, :: self._scale]

    def _up(self, y: Tensor) -> Tensor:
        spread = y.new_zeros(len(y), *self._filter.grid)
        spread[:, :: self._scale, :: self._scale][:, : y.shape[1], : y.shape[2]] = y
        return self._crop(self._convolve(spread, self._filter.conjugate))

    def _crop(self, x: Tensor) -> Tensor:
        return x[:, : self._rows.length, : self._columns.length]
