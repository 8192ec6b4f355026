"""The prior of a large picture in several blocks, where each pass of the network is used twice."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from bpp.prior.network import Network
from bpp.prior.potential import LocalPotential, Pass, Potential
from bpp.runtime.storage import new_like
from bpp.runtime.tensors import Filling, Region, all_of, dot


class ReusedPotential(Potential):
    """The pass of a block's accepted trial also gives its next gradient, and at the end its denoising.

    So an update costs two passes and not three. The price is that a neighbour which has moved since is seen one step
    late, in the few pixels along their seam. That error vanishes with the steps, so the fixed points are the same.
    g is the sum of the blocks' shares, each as it was last evaluated.

    If it is `resumed`, the start keeps nothing, since `resume` will replace it.
    """

    def __init__(self, *arguments: Any, resumed: bool = False) -> None:
        super().__init__(*arguments)
        self._resumed = resumed

    def start(self, x: Tensor, blocks: list[Region], own: list[Region] | None = None) -> float:
        self._places = {_corner(block): index for index, block in enumerate(blocks)}
        self._gradient = new_like(x).zero_()
        self._values = torch.full((len(blocks), 1), math.nan, dtype=torch.float64)
        """Each block's share of g. NaN means that nothing is kept for it."""
        own = blocks if own is None else own
        if self._resumed:
            return super().start(x, own)
        return self.weight * sum(self.kept(x, block)[0] for block in own)

    def use(self, network: Network) -> None:
        super().use(network)
        self._values.fill_(math.nan)

    def at(self, x: Tensor, block: Region) -> "_LocalReused":  # type: ignore[override]
        return _LocalReused(self, x, block)

    def denoise(self, x: Tensor, blocks: list[Region], fill: Filling = all_of) -> Tensor:
        result = new_like(x)
        for block in fill(result, blocks):
            result[:, *block] = x[:, *block] - self.kept(x, block)[1]
        return result

    def kept(self, x: Tensor, block: Region) -> tuple[float, Tensor]:
        """The block's share of g, and of ∇g. They are evaluated at x if none are kept."""
        value = self._values[self._places[_corner(block)]]
        if value.isnan():
            patch = self.patch(x, block)
            self.keep(block, self.forward(patch.of(x), patch, graph=True), patch.inner)
        return value.item(), self._gradient[:, *block]

    def keep(self, block: Region, latest: Pass, inner: Region) -> None:
        self._gradient[:, *block] = latest.gradient()[:, *inner]
        self._values[self._places[_corner(block)]] = _share(latest, inner)

    def drop(self, block: Region) -> None:
        self._values[self._places[_corner(block)]] = math.nan

    def parts(self, block: Region) -> list[Tensor]:
        return [self._gradient[:, *block], self._values[self._places[_corner(block)]]]

    def snapshot(self) -> dict[str, Tensor]:
        return {"gradient": self._gradient, "values": self._values}

    def resume(self, snapshot: Mapping[str, Tensor]) -> None:
        self._values.fill_(math.nan)
        for name, own in self.snapshot().items() if snapshot else ():
            own.copy_(snapshot[name])


class _LocalReused:
    """The first trial is measured against what was kept. Any further ones are measured exactly."""

    def __init__(self, potential: ReusedPotential, x: Tensor, block: Region) -> None:
        self._potential, self._x, self._block = potential, x, block
        self._value, gradient = potential.kept(x, block)
        self._gradient, self._patch = potential.weight * gradient, potential.patch(x, block)
        self._trial: Pass | None = None
        self._exact: LocalPotential | None = None

    def gradient(self) -> Tensor:
        return self._gradient

    def change(self, step: Tensor) -> float:
        potential, patch = self._potential, self._patch
        if self._trial is None and self._exact is None:
            moved = patch.of(self._x).clone()
            moved[:, *patch.inner] += step
            self._trial = potential.forward(moved, patch, graph=True)
            return potential.weight * (_share(self._trial, patch.inner) - self._value)
        self._trial = None  # free its graph
        potential.drop(self._block)
        self._exact = self._exact or LocalPotential(potential, self._x, self._block)
        return self._exact.change(step)

    def accept(self, step: Tensor) -> None:
        if self._trial:
            self._potential.keep(self._block, self._trial, self._patch.inner)


def _share(latest: Pass, inner: Region) -> float:
    return 0.5 * dot(latest.residual[:, *inner], latest.residual[:, *inner])


def _corner(block: Region) -> tuple[int, ...]:
    return tuple(part.start for part in block)
