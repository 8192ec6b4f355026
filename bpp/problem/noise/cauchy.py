"""Cauchy noise, which is impulsive."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bpp.problem.noise.model import Noise
from bpp.runtime.storage import new_like

if TYPE_CHECKING:
    from torch import Generator, Tensor


class Cauchy(Noise):
    """The loss is log(1 + r²/γ²), with r = prediction − measured and the level as γ. It is not convex."""

    outliers = True
    simulated_level = 0.01
    cell_median = 4.0  # a sum of Cauchy samples has the sum of their scales, which is its median size

    @property
    def curvature(self) -> float:
        return 2 / self.level**2

    @property
    def deviation(self) -> float:
        return 3 * self.level

    def slope(self, prediction: Tensor, measured: Tensor) -> Tensor:
        residual = prediction - measured
        return 2 * residual / (self.level**2 + residual.square())

    def change(self, prediction: Tensor, measured: Tensor, by: Tensor) -> Tensor:
        residual = prediction - measured
        before = self.level**2 + residual.square()
        growth = by * (2 * residual + by) / before
        # log1p is accurate for small changes; when an outlier is fitted, `growth` rounds to −1.
        ratio = (self.level**2 + (residual + by).square()) / before
        return growth.log1p().where(growth > -0.5, ratio.log())

    def simulate(self, exact: Tensor, generator: Generator) -> Tensor:
        """Clipped, as in the paper."""
        return exact.add_(new_like(exact).cauchy_(generator=generator), alpha=self.level).clamp_(0, 1)
