"""The restoration problems that training draws: kernels, noise levels, scales and borders."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from torch import Tensor

from bpp.operators import kernels
from bpp.operators.convolution import Convolution
from bpp.operators.kernels import Kernel
from bpp.prior.architecture import GRID
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.problem import Problem
from bpp.restoration.load_inputs import given_blur
from bpp.runtime.errors import require
from bpp.runtime.tensors import size
from bpp.simulation.blurs import misjudged, shake

_OPEN_SHARE = 0.35
_PROX_START_SHARE = 0.35
"""The rest is circular and starts from total variation. It stands for the inside of a large open picture."""
_LEVEL_ERROR = 0.05
"""The spread of the logarithm of the noise level that the solver is told, as estimates have one."""
_SMALLEST_FRAME = 8
_LONGEST_SHAKE = 27


@dataclass(frozen=True)
class Example:
    """A problem, and the scene on its canvas."""

    problem: Problem
    scene: Tensor
    from_variation: bool
    """Whether it starts from the total-variation fit, and not from the prox."""

    @property
    def prior_wraps(self) -> bool:
        """Whether it stands for a run with a circular border, in which the solver's prior wraps round the edges."""
        return self.problem.operator.circular and not self.from_variation

    @property
    def task(self) -> str:
        return "deblur" if size(self.problem.operator.frame) == self.problem.measured.shape[1:] else "sr"


class Family:
    """The arguments are `GSDenoiserModule`'s of the same names."""

    def __init__(
        self, kernels: Sequence[str], noise_range: tuple[float, float], scales: Sequence[int], wrong_kernel: float
    ) -> None:
        low, high = noise_range
        require(0 < low <= high < 1, f"noise_range must rise from above 0 to below 1, not {list(noise_range)}")
        require(scales and all(1 <= scale <= 8 for scale in scales), f"scales must be from 1 to 8, not {scales}")
        require(0 <= wrong_kernel <= 1, f"wrong_kernel is a share from 0 to 1, not {wrong_kernel}")
        require(
            all(spec.lower() != "auto" for spec in kernels),
            "training cannot estimate a kernel; leave kernels out for a wide family, or give the blur",
        )
        self.noise_range, self.scales, self._wrong_kernel = (low, high), tuple(scales), wrong_kernel
        require(
            all(given_blur(spec).kernel.ndim == 2 for spec in kernels),
            "the prior is trained on planes, so with 2-D kernels",
        )
        self.given = {scale: [given_blur(spec, scale).kernel for spec in kernels] for scale in set(scales)}

    def require_fit(self, crop_size: int) -> None:
        """Refuse crops that a given kernel would leave nothing of."""
        for scale, given in self.given.items():
            for side in (max(Convolution(kernel, (1, 1)).kernel.shape) for kernel in given):
                least = GRID * math.ceil((side + _SMALLEST_FRAME + scale) / GRID)
                require(crop_size >= least, f"a kernel of {side} px needs a crop_size of at least {least}")

    def draw(self, clean: Tensor, noise: Tensor, random: Generator) -> list[Example]:
        """A problem for each of the B×C×S×S crops. All have one scale, so that they take as many sweeps."""
        scale = int(random.choice(self.scales))
        return [self._example(crop, unit, scale, random) for crop, unit in zip(clean, noise, strict=True)]

    def _example(self, clean: Tensor, noise: Tensor, scale: int, random: Generator) -> Example:
        side, given, kind = clean.shape[-1], self.given[scale], random.random()
        kernel = given[random.integers(len(given))] if given else _any_kernel(scale, side // 2, random)
        margin = Convolution(kernel, (0, 0), scale).domain
        circular = kind >= _OPEN_SHARE or side - max(margin) < _SMALLEST_FRAME
        shape = tuple((side if circular else side - part) // scale for part in margin)
        operator = Convolution(kernel, shape, scale, circular)
        scene = clean[:, : operator.domain[0], : operator.domain[1]]
        exact = operator.apply(scene)

        level = math.exp(random.uniform(*np.log(self.noise_range)))
        measured = exact + level * noise[:, : shape[0], : shape[1]]
        if random.random() < self._wrong_kernel:
            actual = Convolution(misjudged(kernel, random), shape, scale, circular)
            error = actual.apply(scene) - exact
            measured, level = measured + error, math.hypot(level, error.std().item())
        level *= math.exp(_LEVEL_ERROR * random.standard_normal())
        return Example(Problem(operator, measured, Gaussian(level)), scene, kind < 1 - _PROX_START_SHARE)


def _any_kernel(scale: int, largest: int, random: Generator) -> Kernel:
    kind = random.random()
    if scale > 1 and kind < 0.5:
        return kernels.bicubic(scale)
    if scale > 1 or kind < 0.5:
        std = random.uniform(0.35 * scale, 0.6 * scale + 0.9) if scale > 1 else random.uniform(0.7, 2.4)
        across = std * (random.uniform(0.5, 1) if random.random() < 0.3 else 1)
        kernel = kernels.gaussian(std, across, random.uniform(0, 180))
        return kernels.normalised(kernel * (kernel > 2e-3))  # the tails would only widen the margin
    if kind < 0.67:
        return kernels.normalised(kernels.disk(random.uniform(1.2, 5)))
    return shake(random.uniform(0.25, 1) * min(largest, _LONGEST_SHAKE), random)
