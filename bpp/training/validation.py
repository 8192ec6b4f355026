"""How good a network is: denoising at several levels, and restorations by the solver as users run it.

Restoration keeps improving after denoising has levelled off, so it is what chooses the weights.
"""

from dataclasses import dataclass, replace
from itertools import product
from statistics import fmean

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.operators.convolution import Convolution
from bpp.operators.kernels import named_kernel
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential
from bpp.prior.weights import Weights
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.problem import degrade
from bpp.restoration.memory import default_budget
from bpp.restoration.observation import Request
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings
from bpp.runtime.errors import InputError
from bpp.runtime.metrics import psnr, ssim
from bpp.runtime.tensors import no_gradients, whole
from bpp.simulation.blurs import shake
from bpp.training.problems import Family

SCORE = "val_restoration/psnr"

_LEVELS = (15, 25, 50)
_PLACES = (0.8, 0.5, 0.15, 0.95)
"""Where the problems' noise lies in the logarithm of the family's range."""
_MOST_BACKTRACKS = 5
"""A sound network needs none or one, and a diverged one must not hold the run up."""

Triple = tuple[Tensor, Tensor, Tensor]
"""Degraded, restored, clean."""


@dataclass(frozen=True)
class Validation:
    scalars: dict[str, float]
    pictures: dict[str, Tensor]


def validate(weights: Weights, crops: list[Tensor], family: Family) -> Validation:
    """The noise is the same at every call. The crops take the problems in turn."""
    network = FrozenNetwork(weights, crops[0].device)
    scalars, pictures = {}, {}
    with no_gradients():
        groups = {
            f"val_denoising_{level}": [_denoise(network, crop, level / 255, seed) for seed, crop in enumerate(crops)]
            for level in _LEVELS
        }
        groups["val_restoration"] = [
            _restore(network, crops[index % len(crops)], settings)
            for index, settings in enumerate(_problems(family, len(crops)))
        ]
    for name, triples in groups.items():
        scalars[f"{name}/psnr"] = fmean(psnr(restored, clean) for _, restored, clean in triples)
        scalars[f"{name}/ssim"] = fmean(ssim(restored, clean) or 0.0 for _, restored, clean in triples)
        pictures[f"{name}/degraded, restored, clean"] = _sheet(triples[:3])
    return Validation(scalars, pictures)


def _denoise(network: FrozenNetwork, clean: Tensor, sigma: float, seed: int) -> Triple:
    noisy = degrade(clean, Convolution(named_kernel("gaussian:0"), clean.shape), Gaussian(sigma), seed)
    return noisy, Potential(network, sigma).denoise(noisy, [whole(noisy)]), clean


def _problems(family: Family, crops: int) -> list[Settings]:
    """At least one for each crop: with an open border, four blocks and the line search."""
    scales = sorted(set(family.scales))
    cases = [(kernel, scale) for scale in scales for kernel in family.given[scale]]
    if not cases:
        blurs = [named_kernel("gaussian:1.6"), shake(15, np.random.default_rng(0)), named_kernel("disk:2.5")]
        cases = list(product(blurs, [1])) if 1 in scales else []
        cases += [(named_kernel("bicubic", scale), scale) for scale in scales if scale > 1][: 2 if cases else None]
    low, high = family.noise_range
    common, problems = Settings(simulate=True, blocks=4, max_backtracks=_MOST_BACKTRACKS), []
    for index in range(max(crops, len(cases))):
        turn, case = divmod(index, len(cases))
        (kernel, scale), level = cases[case], low * (high / low) ** _PLACES[(turn + case) % len(_PLACES)]
        task = "deblur" if scale == 1 else "sr"
        problems.append(replace(common, task=task, kernel=kernel, scale=scale, noise_level=level, seed=index))
    return problems


def _restore(network: FrozenNetwork, clean: Tensor, settings: Settings) -> Triple:
    try:
        run = Run(Request(clean), settings, network, None, default_budget(clean.device), clean.device)
        run.begin()
        for _ in run:
            pass
        restored = run.finish().image
    except InputError:  # the network has diverged, and F is not finite
        return clean, torch.full_like(clean, float("nan")), clean
    height, width = restored.shape[1:]
    return F.interpolate(run.problem.measured[None], (height, width))[0], restored, clean[:, :height, :width]


def _sheet(triples: list[Triple]) -> Tensor:
    rows = [torch.cat(triple, dim=2) for triple in triples]
    width = max(row.shape[2] for row in rows)
    return torch.cat([F.pad(row, (0, width - row.shape[2])) for row in rows], dim=1).nan_to_num().clamp(0, 1).cpu()
