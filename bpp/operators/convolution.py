"""Convolution in any number of dimensions, by FFT on one block at a time."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor

from bpp.operators.base import LocalOperator, Operator, Summary
from bpp.operators.kernels import cubic
from bpp.operators.spectrum import WEAK
from bpp.runtime.storage import joined, new_like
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

    def span(self, part: slice) -> "Span":
        """The measurements that the unknowns in `part` reach."""
        length = part.stop - part.start
        first = math.ceil((part.start - self.anchor) / self.scale)
        stop = (part.stop + self.taps - 2 - self.anchor) // self.scale + 1
        if self.circular and (stop - first > self.measured or length == self.canvas):
            everything = slice(0, self.measured)
            return Span(length, self.measured, self.canvas, self.anchor - part.start, [(everything, everything)])
        if not self.circular:
            first, stop = max(first, 0), min(stop, self.measured)
        count = max(0, stop - first)
        shift = self.scale * first + self.anchor - part.start
        unaliased = max(length + max(0, self.taps - 1 - shift), self.scale * count + max(0, shift + 1 - self.scale))
        period = self.scale * next_fast_len(math.ceil(unaliased / self.scale), real=True)
        first %= self.measured
        split = min(count, self.measured - first)
        pieces = [(slice(first, first + split), slice(0, split)), (slice(0, count - split), slice(split, count))]
        return Span(length, count, period, shift, pieces[: 1 + (split < count)])


@dataclass(frozen=True)
class Span:
    """`length` unknowns reach `count` measurements, through an FFT of size `period`.

    Each piece pairs a slice of all measurements with its slice of these; a circular border makes two.
    """

    length: int
    count: int
    period: int
    shift: int
    pieces: list[tuple[slice, slice]]


class Convolution(Operator):
    """A x = (kernel ∗ x)[::scale, ::scale, …] on each channel, for measurements whose last sides are those of `shape`.

    The kernel acts as in `scipy.ndimage.convolve`. With a `circular` border, x is the image itself. With an open
    border it also has the margin that the kernel reaches.
    """

    def __init__(
        self, kernel: NDArray[np.float64], shape: tuple[int, ...], scale: int = 1, circular: bool = False
    ) -> None:
        box = tuple(slice(int(index.min()), int(index.max()) + 1) for index in np.nonzero(kernel))
        self.kernel, self.scale, self.circular = kernel[box], scale, circular
        self.axes = [
            Axis.of(side, part.stop - part.start, taps // 2 - part.start, scale, circular)
            for side, part, taps in zip(shape[-kernel.ndim :], box, kernel.shape, strict=True)
        ]
        super().__init__(tuple(axis.canvas for axis in self.axes))
        self.frame, self.reach = tuple(axis.frame for axis in self.axes), tuple(axis.taps - 1 for axis in self.axes)
        self._filters: dict[Any, _Filter] = {}

    def subsampled(self, factor: int) -> "Convolution":
        """The operator that keeps every `factor`th of its measurements along each axis, on the same x."""
        result = copy.copy(self)
        result.scale = self.scale * factor
        result.axes = [replace(axis, measured=axis.measured // factor, scale=result.scale) for axis in self.axes]
        return result

    def restrict(self, block: Region, like: Tensor) -> LocalOperator:
        spans = [axis.span(part) for axis, part in zip(self.axes, block, strict=True)]
        key = (*((span.period, span.shift) for span in spans), self.scale, like.dtype, like.device)
        if key not in self._filters:
            self._filters[key] = _Filter(self.kernel, spans, self.scale, like)
        return _FilterWindow(self, spans, self._filters[key])

    def apply(self, x: Tensor) -> Tensor:
        result = new_like(x, (len(x), *(axis.measured for axis in self.axes)))
        for tile in tiles(x.shape):
            window = self.restrict(tile, x)
            window.add_to(result, window.apply(x[:, *tile]))
        return result

    def adjoint(self, measurements: Tensor) -> Tensor:
        result = new_like(measurements, (len(measurements), *self.domain))
        for tile in tiles(result.shape):
            window = self.restrict(tile, result)
            result[:, *tile] = window.adjoint(window.take(measurements))
        return result

    def backproject(self, measurements: Tensor) -> Tensor:
        """Enlarged bicubically about the kernel's centre of mass, with the edges repeated into the margin."""

        def strip(rows: slice) -> Tensor:
            x, last = measurements, len(self.axes) - 1
            for index in sorted(range(last + 1), key=lambda index: index != last - 1):  # the strip's own axis first
                x = self._enlarged(x, index, rows if index == last - 1 else slice(None))
            return x

        return joined(strip, (len(measurements), *self.domain))

    def _enlarged(self, values: Tensor, index: int, wanted: slice) -> Tensor:
        """Along one axis, at the `wanted` places of x."""
        axis, others = self.axes[index], tuple(set(range(len(self.axes))) - {index})
        profile = (np.abs(self.kernel) if self.scale == 1 else self.kernel).sum(axis=others)
        centre = axis.anchor - float(np.arange(axis.taps) @ profile / profile.sum())
        position = (np.arange(axis.canvas)[wanted] - (round(centre) if axis.scale == 1 else centre)) / axis.scale
        result = values.new_empty(0)
        for tap in (0,) if axis.scale == 1 else (-1, 0, 1, 2):
            source = np.floor(position).astype(np.int64) + tap
            weight = torch.from_numpy(cubic(position - source)).to(values).view(-1, *[1] * (len(others) - index))
            source = source % axis.measured if axis.circular else source.clip(0, axis.measured - 1)
            part = values.index_select(index + 1, torch.from_numpy(source).to(values.device)).mul_(weight)
            result = result.add_(part) if result.numel() else part
        return result

    @property
    def summary(self) -> Summary:
        """The norm is that for a kernel which is smooth at the scale of the subsampling."""
        kernel, sampled = self.kernel, self.scale**-self.kernel.ndim
        power = np.abs(np.fft.fftn(kernel, [max(64, side) for side in kernel.shape], range(kernel.ndim))) ** 2
        kept = float(np.mean(power / (power + WEAK)) * (1 + WEAK))
        is_identity = self.is_pointwise and kernel.item() == 1
        return Summary(float(np.abs(kernel).sum()) * sampled**0.5, 1 - min(kept, sampled), is_identity)

    @property
    def is_pointwise(self) -> bool:
        """Whether each measurement is a multiple of the unknown in its own place."""
        return self.kernel.size == 1 and all(axis.anchor == 0 and axis.canvas == axis.measured for axis in self.axes)


def _spectrum(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Of the last axes of x, padded to `grid`. Despite its name, `rfft2` takes any number of them."""
    return torch.fft.rfft2(x, grid, tuple(range(-len(grid), 0)))


class _Filter:
    """The kernel's transfer function on one FFT grid. Blocks of one size share it."""

    def __init__(self, kernel: NDArray[np.float64], spans: list[Span], scale: int, like: Tensor) -> None:
        self.grid, self.kept = tuple(span.period for span in spans), (slice(None, None, scale),) * len(spans)
        places = ((np.arange(taps) - span.shift) % span.period for taps, span in zip(kernel.shape, spans, strict=True))
        folded = np.zeros(self.grid)
        np.add.at(folded, np.ix_(*places), kernel)
        self.transfer = _spectrum(torch.from_numpy(folded).to(like), self.grid)
        self.conjugate, self._scale = self.transfer.conj().resolve_conj(), scale

    @cached_property
    def power(self) -> Tensor:
        """The spectrum of A Aᵀ on this grid."""
        power = self.transfer.abs().square()
        if self._scale == 1:
            return power
        coarse = torch.fft.irfftn(power, self.grid)[self.kept]
        return _spectrum(coarse, coarse.shape).real.clamp(min=0)


class Window(LocalOperator):
    """A block that reaches the measurements of these `spans`, one for each axis."""

    def __init__(self, spans: list[Span]) -> None:
        self._spans = spans

    def take(self, measurements: Tensor) -> Tensor:
        for dim, span in enumerate(self._spans, start=1):
            parts = [measurements.narrow(dim, part.start, part.stop - part.start) for part, _ in span.pieces]
            measurements = torch.cat(parts, dim) if parts[1:] else parts[0]
        return measurements.clone()

    def add_to(self, measurements: Tensor, change: Tensor) -> None:
        for pieces in product(*(span.pieces for span in self._spans)):
            among_all, among_own = zip(*pieces, strict=True)
            measurements[:, *among_all] += change[:, *among_own]


class _FilterWindow(Window):
    def __init__(self, operator: Convolution, spans: list[Span], kernel: _Filter) -> None:
        super().__init__(spans)
        self._filter, self._scale = kernel, operator.scale
        self._gain = operator.kernel.item() if operator.is_pointwise else None
        covers = tuple(span.length for span in spans) == operator.domain
        self.has_closed_form = operator.is_pointwise or (operator.circular and covers)

    def apply(self, step: Tensor) -> Tensor:
        if self._gain is not None:
            return step * self._gain
        return self._down(step)[:, *(slice(span.count) for span in self._spans)]

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self._up(measurements) if self._gain is None else measurements * self._gain

    def precondition(self, vector: Tensor, shift: float) -> Tensor:
        """The exact inverse if the window were circular."""
        if self._gain is not None:
            return vector / (shift + self._gain**2)
        if self._scale == 1:
            return self._crop(self._convolve(vector, 1 / (shift + self._filter.power)))
        coarse = self._down(vector)  # Woodbury: the inverse is taken on the coarse grid, where it is diagonal
        grid = coarse.shape[1:]
        coarse = torch.fft.irfftn(_spectrum(coarse, grid) / (shift + self._filter.power), grid)
        return (vector - self._up(coarse)) / shift

    def _convolve(self, x: Tensor, transfer: Tensor) -> Tensor:
        return torch.fft.irfftn(_spectrum(x, self._filter.grid).mul_(transfer), self._filter.grid)

    def _down(self, x: Tensor) -> Tensor:
        return self._convolve(x, self._filter.transfer)[:, *self._filter.kept]

    def _up(self, y: Tensor) -> Tensor:
        spread = y.new_zeros(len(y), *self._filter.grid)
        spread[:, *self._filter.kept][:, *map(slice, y.shape[1:])] = y
        return self._crop(self._convolve(spread, self._filter.conjugate))

    def _crop(self, x: Tensor) -> Tensor:
        return x[:, *(slice(span.length) for span in self._spans)]
