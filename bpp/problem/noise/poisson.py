"""Photon noise, with read noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.model import Noise
from bpp.runtime.storage import STRIP

if TYPE_CHECKING:
    from torch import Generator, Tensor

_SHIFT = 0.5
"""Photons added to both the prediction and the measurement. They bound the loss's curvature, and bias nothing."""


@dataclass(frozen=True)
class Counts:
    """A detector that records `offset` + `gain` × photons, with Gaussian noise of deviation `read_noise`."""

    gain: float
    offset: float = 0.0
    read_noise: float = 0.0

    @property
    def zero(self) -> float:
        """The variance at the brightness x is `gain` × (x − `zero`)."""
        return self.offset - self.read_noise**2 / self.gain

    def within(self, black: float, span: float) -> Counts:
        """For the values (x − black)/span."""
        return Counts(self.gain / span, (self.offset - black) / span, self.read_noise / span)


@dataclass(frozen=True)
class Poisson(Noise):
    """The loss is level² (p − b + b log(b/p)), with the prediction p and the measurement b in photons.

    Both are raised by the read noise's variance and `_SHIFT`. Where that p would be under `_SHIFT`, the loss goes on
    as a parabola. `level` is the deviation at a typical brightness, and there the loss is near ½ r².
    """

    counts: Counts = Counts(0.01)

    has_prox = True
    simulated_level = 0.1
    cell_median = Gaussian.cell_median

    @property
    def lowest(self) -> float:
        """The loss is convex for measurements from here up."""
        return self.counts.zero - _SHIFT * self.counts.gain

    @property
    def curvature(self) -> float:
        """This bounds it where the prediction is near the measurement."""
        return self.level**2 / (_SHIFT * self.counts.gain**2)

    @property
    def deviation(self) -> float:
        return self.level

    def weight(self, prediction: Tensor) -> Tensor:
        return self.level**2 / self.counts.gain / (prediction.clamp(min=self.counts.zero) - self.lowest)

    def slope(self, prediction: Tensor, measured: Tensor) -> Tensor:
        return (prediction - measured).mul_(self.weight(prediction))

    def change(self, prediction: Tensor, measured: Tensor, by: Tensor) -> Tensor:
        room = prediction - self.counts.zero
        above = by.maximum(-room.clamp(min=0)).add_(room.clamp(max=0)).where(room + by > 0, -room.clamp(min=0))
        below, start = by - above, prediction.clamp(min=self.counts.zero) - self.lowest
        likelihood = above - (measured - self.lowest) * (above / start).log1p_()
        parabola = (prediction.clamp(max=self.counts.zero) - measured).add_(below, alpha=0.5).mul_(below)
        return likelihood.mul_(self.level**2 / self.counts.gain).add_(parabola, alpha=self.curvature)

    def simulate(self, exact: Tensor, generator: Generator) -> Tensor:
        import torch

        counts = self.counts
        photons = exact.contiguous().sub_(counts.offset).clamp_(min=0).div_(counts.gain)
        for part in photons.view(-1).split(STRIP):
            part.copy_(torch.poisson(part, generator))
        return Gaussian(counts.read_noise).simulate(photons.mul_(counts.gain).add_(counts.offset), generator)
