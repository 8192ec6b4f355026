"""A restoration problem: what was measured, how, and with what noise."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bpp.operators.base import Operator
from bpp.operators.mask import Mask
from bpp.problem.data import DataTerm
from bpp.problem.multiplicative import multiplicative_fit
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.model import Noise
from bpp.problem.start import data_prox, median_filtered, total_variation_fit
from bpp.runtime.storage import in_strips, joined, new_like
from bpp.runtime.tensors import Filling, all_of, size, whole

_ROUGHNESS = 0.35
"""The weight of the penalty in a volume's start."""
_STEPS, _SIGNAL_TO_NOISE = 1.5, (4, 26)
"""A factor on its steps, and the ratios between which they grow. All were chosen on drawn specimens and on pollen."""


@dataclass(frozen=True)
class Problem:
    """b = A x + noise. `clipped` says that measurements at the `limits` were cut off there."""

    operator: Operator
    measured: Tensor
    noise: Noise
    clipped: bool = False
    limits: tuple[float, float] = (0.0, 1.0)
    floor: Tensor | None = None
    """The least that x may be, at each of its entries."""
    is_volume: bool = False
    """Whether it is a microscope's volume: the operator has no negative entries, and x none either."""
    background: float = 0.0
    """The even light that a volume's start lies above."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of x."""
        return self.operator.channels or len(self.measured), *self.operator.domain

    @property
    def is_its_own_start(self) -> bool:
        """Whether the measurements are the picture itself, whole, with nothing but Gaussian noise in it."""
        is_plain = self.noise.least_squares and self.floor is None and not self.clipped
        return is_plain and self.operator.reach is not None and self.operator.summary.is_identity

    def data_term(self) -> DataTerm:
        return DataTerm(self.operator, self.measured, self.noise, self._clipped_sides(), self.floor)

    def _clipped_sides(self) -> Tensor | None:
        black, white = self.limits
        if not self.clipped:
            return None
        return in_strips(lambda part: (part >= white).to(torch.int8) - (part <= black).to(torch.int8), self.measured)

    def volume_start(self, steps: int | None = None, white: float = 1.0) -> Tensor:
        """x₀ for a volume, which has no light at 0, and its bright structures at about `white`.

        The less noise there is, the more steps its detail is worth. The more of the light those structures hold, the
        more photons each has, and the less it is smoothed. The more the PSF passes, the sooner noise comes into x, so
        the fewer steps there are, and the more it is smoothed.
        """
        level = self.noise.level
        mean = max(self.measured.mean().item(), level)
        passed = (1 - self.operator.summary.lost) ** 0.25
        steps = steps or math.ceil(np.clip(mean / level, *_SIGNAL_TO_NOISE) * _STEPS / passed)
        roughness = _ROUGHNESS * level * passed * (max(mean - self.background, level) / white) ** 0.5
        clipped = self._clipped_sides()
        return multiplicative_fit(self.operator, self.measured, self.noise, clipped, roughness, steps, self.background)

    def start(self, rho: float, variation: float = 1.0, fill: Filling = all_of, hasty: bool = False) -> Tensor:
        """x₀: the measurements, after one prox of the data term with the steplength 1/ϱ.

        That is for the paper's problems. For all others, a total-variation fit replaces the prox, and is given the
        share `variation` of the noise level. For any other loss, least squares stands in.
        `hasty` is for the fit under Gaussian noise.
        """
        operator, noise = self.operator, self.noise
        if self.is_volume:
            start = new_like(self.measured, self.shape)
            for _ in fill(start, [whole(start)]):  # one process fits it for all
                start.copy_(self.volume_start())
            return start
        if self.floor is not None:
            return replace(self, floor=None).start(rho, variation, fill, hasty).clamp_(min=self.floor)
        if noise.has_prox and not noise.least_squares:
            return replace(self, noise=Gaussian(noise.level)).start(rho, variation, fill)
        if not noise.least_squares:
            stand_in = Problem(operator, without_outliers(self.measured, type(noise)), Gaussian(noise.deviation))
            return stand_in.start(rho * noise.deviation**2, variation, fill)
        spread, has_margin = operator.backproject(self.measured), size(operator.frame) != operator.domain
        if isinstance(operator, Mask) and operator.filled:
            return spread
        if has_margin or self.clipped or operator.seen is not None or operator.reach is None:
            return total_variation_fit(self.data_term(), spread, variation * noise.level, fill, hasty)
        return data_prox(self.data_term(), spread, 1 / rho, fill=fill)


def without_outliers(measured: Tensor, model: type[Noise]) -> Tensor:
    return median_filtered(measured) if model.outliers else measured


def degrade(clean: Tensor, operator: Operator, noise: Noise, seed: int) -> Tensor:
    """Simulate measurements, with the same noise on any device. Beyond an open border the scene is mirrored."""
    margins = ((part.start, side - part.stop) for part, side in zip(operator.frame, operator.domain, strict=True))
    *planes, rows, columns = (
        torch.from_numpy(np.pad(np.arange(side), margin, mode="symmetric")).to(clean.device)
        for side, margin in zip(clean.shape[1:], margins, strict=True)
    )

    def strip(part: slice) -> Tensor:
        lines = clean.index_select(-2, rows[part]).index_select(-1, columns)
        return lines.index_select(1, planes[0]) if planes else lines

    scene = joined(strip, (len(clean), *operator.domain))
    measured = noise.simulate(operator.apply(scene).cpu(), torch.Generator().manual_seed(seed)).to(clean.device)
    return measured if operator.seen is None else measured.mul_(operator.seen)
