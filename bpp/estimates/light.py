"""Shake mixes light, which a camera stores gamma-encoded. Undone on the stored values, it leaves halos at strong edges.

The difference between the two blurs hardly depends on the scene's detail. So it is worked out from a rough scene and
taken off the measurements, and the problem stays linear.
"""

from dataclasses import replace

import torch
from torch import Tensor

from bpp._storage import in_strips
from bpp.estimates.crop import Survey
from bpp.estimates.sampling import Mask
from bpp.problem.kernels import Kernel
from bpp.problem.noise.model import Noise
from bpp.problem.operator import Operator
from bpp.problem.problem import Problem
from bpp.problem.start import interpolate, total_variation, total_variation_fit

_GAMMA = 2.2
_SIDE = 320
_LEAST_GAIN = 0.02
"""The share by which the correction must lower a crop's misfit plus total variation. Tone curves differ."""


def mixes_light(picture: Tensor, marks: Mask | None, kernel: Kernel, noise: Noise) -> bool:
    """Whether the part richest in edges is better explained by a blur of light than by one of the stored values."""
    crop = Survey(picture, marks).richest(_SIDE).without_highlights
    grey, usable = torch.tensor(crop.grey * crop.contrast + crop.black)[None], torch.tensor(crop.usable)[None]
    plain = Problem(Operator(kernel, grey.shape, 1, False, usable), grey, noise, clipped=True)
    first = _fit(plain, interpolate(plain.operator, grey))
    scene = _refit(plain, _refit(plain, first))

    def cost(problem: Problem, x: Tensor) -> float:
        misfit = (problem.operator(x) - problem.measured)[usable] / noise.level
        return misfit.square().sum().item() / 2 + total_variation(x)

    return cost(_corrected(plain, scene), scene) < (1 - _LEAST_GAIN) * cost(plain, first)


def with_values_mixed(problem: Problem) -> Problem:
    """With the measurements that a blur of the stored values would have given."""
    first = _fit(problem, interpolate(problem.operator, problem.measured))
    return _corrected(problem, _refit(problem, first))  # the first scene has the halos, and overrates the difference


def _refit(problem: Problem, scene: Tensor) -> Tensor:
    return _fit(_corrected(problem, scene), scene)


def _fit(problem: Problem, start: Tensor) -> Tensor:
    return total_variation_fit(problem.data_term(), start, problem.noise.level)


def _corrected(problem: Problem, scene: Tensor) -> Problem:
    def less_excess(measured: Tensor, light: Tensor, values: Tensor) -> Tensor:
        return measured.where(measured >= 1, measured - light.clamp(min=0) ** (1 / _GAMMA) + values)

    scene = in_strips(torch.relu, scene)
    light, values = problem.operator(in_strips(lambda part: part**_GAMMA, scene)), problem.operator(scene)
    return replace(problem, measured=in_strips(less_excess, problem.measured, light, values))
