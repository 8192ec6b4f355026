"""How good a network is: denoising at several levels, and a few small restorations.

Restoration keeps improving after denoising has levelled off, so it is what chooses the weights.
"""

from dataclasses import dataclass
from statistics import fmean

import torch
import torch.nn.functional as F
from torch import Tensor

from bpp._errors import InputError
from bpp._metrics import psnr, ssim
from bpp._tensors import no_gradients, whole
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential
from bpp.prior.tuning import Difficulty, defaults_for
from bpp.prior.weights import Weights
from bpp.problem.kernels import named_kernel
from bpp.problem.operator import Operator
from bpp.problem.problem import Problem, degrade
from bpp.solver.phila import BlockPHILA
from bpp.solver.settings import SolverSettings

SCORE = "val_restoration/psnr"

_LEVELS = (15, 25, 50)
_PROBLEMS = (("gaussian:1.6", 0.03), ("motion:11,30", 0.01), ("disk:2.5", 0.003), ("gaussian:1", 0.1))
_SWEEPS = 8

Triple = tuple[Tensor, Tensor, Tensor]
"""Degraded, restored, clean."""


@dataclass(frozen=True)
class Validation:
    scalars: dict[str, float]
    pictures: dict[str, Tensor]


def validate(weights: Weights, crops: list[Tensor]) -> Validation:
    """The noise is the same at every call. The crops take the problems in turn."""
    network = FrozenNetwork(weights, crops[0].device)
    scalars, pictures = {}, {}
    with no_gradients():
        groups = {
            f"val_denoising_{level}": [_denoise(network, crop, level / 255, seed) for seed, crop in enumerate(crops)]
            for level in _LEVELS
        }
        cases = range(max(len(crops), len(_PROBLEMS)))
        groups["val_restoration"] = [_restore(network, crops[case % len(crops)], case) for case in cases]
    for name, triples in groups.items():
        scalars[f"{name}/psnr"] = fmean(psnr(restored, clean) for _, restored, clean in triples)
        scalars[f"{name}/ssim"] = fmean(ssim(restored, clean) or 0.0 for _, restored, clean in triples)
        pictures[f"{name}/degraded, restored, clean"] = _sheet(triples[:3])
    return Validation(scalars, pictures)


def _denoise(network: FrozenNetwork, clean: Tensor, sigma: float, seed: int) -> Triple:
    noisy = degrade(clean, Operator(named_kernel("gaussian:0"), clean.shape), "gaussian", sigma, seed)
    return noisy, Potential(network, sigma).denoise(noisy, [whole(noisy)]), clean


def _restore(network: FrozenNetwork, clean: Tensor, case: int) -> Triple:
    kernel, level = _PROBLEMS[case % len(_PROBLEMS)]
    operator = Operator(named_kernel(kernel), clean.shape, circular=True)
    problem = Problem(operator, degrade(clean, operator, "gaussian", level, case), "gaussian", level)
    defaults = defaults_for(network.tuning, Difficulty("deblur", "gaussian", level, operator.lost_share()))
    rho = defaults.rho_at(defaults.sigma)
    potential = Potential(network, defaults.sigma, rho)
    settings = SolverSettings(steplength=1 / rho, max_sweeps=_SWEEPS, tol=0, max_backtracks=3)
    try:
        solver = BlockPHILA(problem.start(rho), problem.data_term(), potential, settings=settings)
    except InputError:  # the network has diverged, and F is not finite
        return problem.measured, torch.full_like(clean, float("nan")), clean
    for _ in solver:
        pass
    return problem.measured, potential.denoise(solver.x, solver.blocks), clean


def _sheet(triples: list[Triple]) -> Tensor:
    rows = [torch.cat(triple, dim=2) for triple in triples]
    width = max(row.shape[2] for row in rows)
    return torch.cat([F.pad(row, (0, width - row.shape[2])) for row in rows], dim=1).nan_to_num().clamp(0, 1).cpu()
