"""A non-negative fit by Richardson and Lucy's multiplicative steps, with momentum. It is the start for a volume.

A microscope's PSF passes fine detail and depth so weakly that additive steps would take thousands of products with it.
Steps in proportion to each voxel's light do not, and they fill in what the PSF loses from the bound x ≥ 0.
"""

from functools import partial

import torch
from torch import Tensor

from bpp.operators.base import Operator
from bpp.problem.data import counted
from bpp.problem.noise.model import Noise
from bpp.runtime.storage import in_strips, new_like, strips

_FASTEST_FALL = 0.3
"""No step, with or without its momentum, leaves less than this share of a voxel's light."""
_LEAST = 1e-6
"""Of the mean measurement. Less light counts as this much, so that it can grow again and is never denormal."""


def multiplicative_fit(
    operator: Operator, measured: Tensor, noise: Noise, clipped: Tensor | None, roughness: float, steps: int
) -> Tensor:
    """Roughly minimise the data term plus `roughness` × ‖∇√x‖², which is Good's roughness, over x > 0.

    The operator has no negative entries, and no light is at 0 in the measurements. `clipped` is as for `DataTerm`.
    """
    mean = max(measured.mean().item(), noise.level / 1000)
    x = new_like(measured, (len(measured), *operator.domain)).fill_(mean)
    ahead = new_like(x).fill_(mean)

    def slope(prediction: Tensor, measured: Tensor, clipped: Tensor | None) -> Tensor:
        return noise.slope(counted(prediction, measured, clipped), measured)

    for step in range(steps):
        prediction = operator.apply(ahead)
        if step & (step - 1) == 0:  # this bound on the curvature, which is Lange's, hardly changes after a few steps
            bound = operator.adjoint(in_strips(lambda part: part * noise.weight(part), prediction))
        gradient = operator.adjoint(in_strips(slope, prediction, measured, clipped))
        moved = in_strips(partial(_stepped, roughness=roughness, least=_LEAST * mean), ahead, gradient, bound, reach=1)
        for rows in strips(x.shape):
            new, old = moved[..., rows, :], x[..., rows, :]
            torch.maximum(old.lerp_(new, 1 + step / (step + 3)), _FASTEST_FALL * new, out=ahead[..., rows, :])
        x = moved
    return x


def _stepped(x: Tensor, gradient: Tensor, bound: Tensor, roughness: float, least: float) -> Tensor:
    """Each voxel moves by its gradient, times its own light over the bound."""
    root = x.sqrt()
    pull = torch.zeros_like(root)
    for dim in range(1, x.ndim):
        difference, count = root.diff(dim=dim), x.shape[dim] - 1
        pull.narrow(dim, 0, count).sub_(difference)
        pull.narrow(dim, 1, count).add_(difference)
    share = pull.div_(root).mul_(roughness).add_(gradient).div_(bound.clamp(min=0).add_(2 * (x.ndim - 1) * roughness))
    return share.neg_().add_(1).clamp_(min=_FASTEST_FALL).mul_(x).clamp_(min=least)
