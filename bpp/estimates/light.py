"""A blur mixes light, which a camera stores gamma-encoded. Undone on the stored values, it leaves halos at edges.

The difference between the two blurs hardly depends on the scene's detail. So it is worked out from a rough scene and
taken off the measurements, and the problem stays linear.
"""

from dataclasses import replace

import torch
from torch import Tensor

from bpp.problem.problem import Problem
from bpp.problem.start import total_variation_fit
from bpp.runtime.storage import in_strips

GAMMA = 2.2
"""Light is about the stored value to this power, in sRGB."""


def with_values_mixed(problem: Problem) -> Problem:
    """With the measurements that a blur of the stored values would have given."""
    first = _fit(problem, problem.operator.backproject(problem.measured))
    # The first scene has the halos, and overrates the difference.
    return _corrected(problem, _fit(_corrected(problem, first), first))


def _fit(problem: Problem, start: Tensor) -> Tensor:
    return total_variation_fit(problem.data_term(), start, problem.noise.level)


def _corrected(problem: Problem, scene: Tensor) -> Problem:
    def less_excess(measured: Tensor, light: Tensor, values: Tensor) -> Tensor:
        return measured.where(measured >= 1, measured - light.clamp(min=0) ** (1 / GAMMA) + values)

    scene = in_strips(torch.relu, scene)
    light, values = problem.operator.apply(in_strips(lambda part: part**GAMMA, scene)), problem.operator.apply(scene)
    return replace(problem, measured=in_strips(less_excess, problem.measured, light, values))
