"""The prior of a volume: the mean of the potentials of its XY planes, its XZ planes and its YZ planes.

The network sees a few padded planes at a time, so its memory does not grow with a block's depth.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from bpp.prior.architecture import GRID
from bpp.prior.network import Network
from bpp.prior.potential import Pass, Patch
from bpp.runtime.tensors import Region, dot, partition, size, whole

_DIRECTIONS = 3
_LARGEST_BATCH = 100_000
"""In pixels. A processor gains nothing from more at once."""


def volume_blocks(domain: tuple[int, ...], frame: Region, counts: tuple[int, ...]) -> list[Region]:
    """So many along each axis, cut on the network's grid within the frame. The outer ones take the margin too."""

    def placed(part: slice, inner: slice, side: int) -> slice:
        start, stop = inner.start + part.start, inner.start + part.stop
        return slice(start if part.start else 0, side if stop == inner.stop else stop)

    return [tuple(map(placed, block, frame, domain)) for block in partition(size(frame), *counts, grid=GRID)]


class VolumePotential:
    """The term ϱ g over the `frame` of a 1×Z×Y×X tensor, whose blocks come from `volume_blocks`.

    The margin of an open border is never shown, so no time is spent on its planes. `budget` is the memory that the
    network may use. The other arguments are those of `Potential`.
    """

    def __init__(
        self, network: Network, sigma: float, weight: float, halo: int, circular: bool, frame: Region, budget: int
    ) -> None:
        self.network, self.weight = network, weight
        self._sigma, self._halo, self._circular, self._frame, self._budget = sigma, halo, circular, frame, budget
        self._kept: tuple[Tensor, float, Tensor] | None = None

    def start(self, x: Tensor, blocks: list[Region]) -> float:
        self._kept = None
        if blocks == [whole(x)]:
            return self.weight * self.evaluate(x, blocks[0], None, with_gradient=True)[0]
        value = 0.0
        for block in blocks:
            for _, _, patch, values in self._batches(x, block):
                own = Pass(self.network, values, patch.wraps, self._sigma, graph=False).residual[:, *patch.inner]
                value += dot(own, own) / (2 * _DIRECTIONS)
        return self.weight * value

    def use(self, network: Network) -> None:
        """The same weights in another precision."""
        self.network, self._kept = network, None

    def at(self, x: Tensor, block: Region) -> "_LocalVolume":
        return _LocalVolume(self, x, block)

    def evaluate(self, x: Tensor, block: Region, step: Tensor | None, with_gradient: bool) -> tuple[float, Tensor]:
        """g over the padded block after a step on it, and its gradient on the block, which is 0 unless asked for.

        For a block that is the whole volume, both are kept, so that an accepted trial serves the next sweep too.
        """
        covers = block == whole(x)
        if covers:
            x, step = x.clone() if step is None else x + step, None
            if self._kept and torch.equal(self._kept[0], x):
                return self._kept[1:]
        value, gradient, own = 0.0, torch.zeros_like(x[:, *block]), self._own(block)
        for axis, planes, patch, values in self._batches(x, block):
            if step is not None:
                values = values.clone()
                values[:, *patch.inner] += step[0][own].movedim(axis, 0)[planes]
            done = Pass(self.network, values, patch.wraps, self._sigma, graph=with_gradient or covers)
            value += dot(done.residual, done.residual) / (2 * _DIRECTIONS)
            if with_gradient or covers:
                gradient[0][own].movedim(axis, 0)[planes] += done.gradient()[:, *patch.inner] / _DIRECTIONS
        self._kept = (x, value, gradient) if covers else None
        return value, gradient

    def _own(self, block: Region) -> Region:
        """The part of a block that lies in the frame, counted from the block's corner."""
        pairs = zip(block, self._frame, strict=True)
        return tuple(slice(max(0, f.start - b.start), min(b.stop, f.stop) - b.start) for b, f in pairs)

    def _batches(self, x: Tensor, block: Region) -> Iterator[tuple[int, slice, Patch, Tensor]]:
        """For each direction, some of the block's planes at a time: which they are, their patch, and its values."""
        pairs = zip(block, self._frame, strict=True)
        in_frame = [slice(max(0, b.start - f.start), min(b.stop, f.stop) - f.start) for b, f in pairs]
        for axis, across in enumerate(in_frame):
            stack = x[0][self._frame].movedim(axis, 0)[across]
            patch = Patch((*in_frame[:axis], *in_frame[axis + 1 :]), self._halo, stack.shape, self._circular)
            count = self._planes_at_once(patch.of(stack[:1]).numel())
            for first in range(0, len(stack), count):
                planes = slice(first, first + count)
                yield axis, planes, patch, patch.of(stack[planes])

    def _planes_at_once(self, pixels: int) -> int:
        """Only a grey network of bpp's takes its channels as separate planes."""
        architecture = self.network.architecture
        if architecture is None or architecture.channels != 1:
            return 1
        room = self._budget / self.network.bytes_per_pixel(1)
        return max(1, int((min(room, _LARGEST_BATCH) if self.network.device.type == "cpu" else room) / pixels))


class _LocalVolume:
    def __init__(self, potential: VolumePotential, x: Tensor, block: Region) -> None:
        self._potential, self._x, self._block = potential, x, block
        self._value, self._gradient = potential.evaluate(x, block, None, with_gradient=True)

    def gradient(self) -> Tensor:
        return self._gradient * self._potential.weight

    def change(self, step: Tensor) -> float:
        value, _ = self._potential.evaluate(self._x, self._block, step, with_gradient=False)
        return self._potential.weight * (value - self._value)

    def accept(self, step: Tensor) -> None:
        """The potential keeps nothing that a step outdates."""
