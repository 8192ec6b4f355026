"""What the rest of bpp asks of a noise model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from torch import Generator, Tensor


@dataclass(frozen=True)
class Noise(ABC):
    """Noise of one `level`. The loss acts on each entry, and is 0 and flat where the prediction is the measurement."""

    level: float

    least_squares: ClassVar[bool] = False
    """Whether the loss is ½ (prediction − measured)², whose prox is a linear system."""
    has_prox: ClassVar[bool] = False
    """Whether the loss is convex and near that square, so that Gaussian noise's methods and defaults apply.
    Any other is a negative log-likelihood."""
    outliers: ClassVar[bool] = False
    """Whether the start and the blur's estimate should see the picture through a median filter."""
    simulated_level: ClassVar[float]
    cell_median: ClassVar[float]
    """The median of |a − b − c + d| over four samples at level 1, from which a level can be estimated."""

    @property
    @abstractmethod
    def curvature(self) -> float:
        """An upper bound on the loss's second derivative."""

    @property
    @abstractmethod
    def deviation(self) -> float:
        """The level of the Gaussian noise that stands in for this one in the start."""

    def weight(self, prediction: Tensor) -> Tensor | float:
        """The loss's second derivative where the measurement is this prediction."""
        return self.curvature

    @abstractmethod
    def slope(self, prediction: Tensor, measured: Tensor) -> Tensor:
        """The loss's derivative in the prediction."""

    @abstractmethod
    def change(self, prediction: Tensor, measured: Tensor, by: Tensor) -> Tensor:
        """loss(prediction + by) − loss(prediction), in a form that does not cancel."""

    @abstractmethod
    def simulate(self, exact: Tensor, generator: Generator) -> Tensor:
        """Measurements of `exact`, which is on the CPU and may be overwritten."""
