"""How a data term weighs a residual r = Ax − b."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from bpp._tensors import dot, total


class Loss(Protocol):
    @property
    def curvature(self) -> float:
        """An upper bound on the second derivative."""

    def slope(self, residual: Tensor) -> Tensor:
        """The derivative at each entry."""

    def change(self, residual: Tensor, by: Tensor) -> float:
        """Σ loss(residual + by) − loss(residual), in a form that does not cancel. loss(0) is 0."""


@dataclass(frozen=True)
class Squares:
    """½ r², for Gaussian noise."""

    curvature = 1.0

    def slope(self, residual: Tensor) -> Tensor:
        return residual

    def change(self, residual: Tensor, by: Tensor) -> float:
        return dot(by, residual.add(by, alpha=0.5))


@dataclass(frozen=True)
class Cauchy:
    """log(1 + r²/γ²), for Cauchy noise of scale γ. It is not convex."""

    scale: float

    @property
    def curvature(self) -> float:
        return 2 / self.scale**2

    def slope(self, residual: Tensor) -> Tensor:
        return 2 * residual / (self.scale**2 + residual.square())

    def change(self, residual: Tensor, by: Tensor) -> float:
        before = self.scale**2 + residual.square()
        growth = by * (2 * residual + by) / before
        # log1p is accurate for small changes; when an outlier is fitted, `growth` rounds to −1.
        ratio = (self.scale**2 + (residual + by).square()) / before
        return total(torch.where(growth > -0.5, growth.log1p(), ratio.log()))
