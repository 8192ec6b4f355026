"""White Gaussian noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bpp.problem.noise.model import Noise
from bpp.runtime.storage import new_like

if TYPE_CHECKING:
    from torch import Generator, Tensor


class Gaussian(Noise):
    """The loss is ½ r², with r = prediction − measured. The level, a standard deviation, goes into ϱ."""

    least_squares = has_prox = True
    simulated_level = 0.03
    cell_median = 2 * 0.6745

    @property
    def curvature(self) -> float:
        return 1.0

    @property
    def deviation(self) -> float:
        return self.level

    def slope(self, prediction: Tensor, measured: Tensor) -> Tensor:
        return prediction - measured

    def change(self, prediction: Tensor, measured: Tensor, by: Tensor) -> Tensor:
        return (prediction - measured).add_(by, alpha=0.5).mul_(by)

    def simulate(self, exact: Tensor, generator: Generator) -> Tensor:
        return exact.add_(new_like(exact).normal_(generator=generator), alpha=self.level)
