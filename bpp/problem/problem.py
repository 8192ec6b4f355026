"""A restoration problem: what was measured, how, and with what noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bpp._tensors import size
from bpp.problem.data import DataTerm
from bpp.problem.losses import Cauchy, Loss, Squares
from bpp.problem.operator import Operator
from bpp.problem.start import data_prox, interpolate, median_filtered, total_variation_fit

_LOSSES: dict[str, Callable[[float], Loss]] = {"gaussian": lambda level: Squares(), "cauchy": Cauchy}


@dataclass(frozen=True)
class Problem:
    """b = A x + noise. `clipped` says that measurements of exactly 0 or 1 were cut off there."""

    operator: Operator
    measured: Tensor
    noise: str
    noise_level: float
    clipped: bool = False

    @property
    def loss(self) -> Loss:
        return _LOSSES[self.noise](self.noise_level)

    def data_term(self) -> DataTerm:
        sides = None
        if self.clipped:
            sides = (self.measured >= 1).to(torch.int8).sub_((self.measured <= 0).to(torch.int8))
        return DataTerm(self.operator, self.measured, self.loss, sides)

    def start(self, rho: float, variation: float = 1.0) -> Tensor:
        """x₀: the measurements, after one prox of the data term with the steplength 1/ϱ.

        That is for the paper's problems. With an open border, holes or clipping, a total-variation fit replaces
        the prox, and is given the share `variation` of the noise level.
        The Cauchy term has no prox, so least squares on the median-filtered measurements stands in.
        """
        if self.noise == "cauchy":
            level = 3 * self.noise_level
            return Problem(self.operator, median_filtered(self.measured), "gaussian", level).start(rho * level**2)
        operator, spread = self.operator, interpolate(self.operator, self.measured)
        has_margin = size(operator.frame) != operator.canvas
        if has_margin or self.clipped or operator.seen is not None:
            return total_variation_fit(self.data_term(), spread, variation * self.noise_level)
        return data_prox(self.data_term(), spread, 1 / rho)


def degrade(clean: Tensor, operator: Operator, noise: str, level: float, seed: int) -> Tensor:
    """Simulate measurements. Beyond an open border the scene is mirrored. Cauchy noise is clipped, as in the paper."""
    scene = clean
    for dim, axis in enumerate(operator.axes, start=1):
        index = np.pad(np.arange(clean.shape[dim]), (axis.frame.start, axis.canvas - axis.frame.stop), mode="symmetric")
        scene = scene.index_select(dim, torch.from_numpy(index).to(clean.device))
    measured = operator(scene)
    generator, sample = torch.Generator().manual_seed(seed), torch.empty(measured.shape, dtype=measured.dtype)
    sample = sample.cauchy_(generator=generator) if noise == "cauchy" else sample.normal_(generator=generator)
    measured.add_(sample.to(measured.device), alpha=level)
    if operator.seen is not None:
        measured *= operator.seen
    return measured.clamp_(0, 1) if noise == "cauchy" else measured
