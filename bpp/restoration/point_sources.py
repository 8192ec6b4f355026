"""Keeping stars as they were measured.

The prior has seen nothing like them. It would set each in a dark ring, change its flux, and spread a bright one wide.
"""

from dataclasses import replace

import torch
from torch import Tensor

from bpp.estimates.stars import RING, Stars
from bpp.operators.kernels import Kernel
from bpp.problem.problem import Problem
from bpp.restoration.corrections import Correction
from bpp.runtime.storage import copied, in_strips, new_like

_FAR_BEYOND_WHITE, _STEPS = 4.0, 40


class PointSources(Correction):
    """The problem gets a floor at each star's sky, and is solved without clear points and the brightest stars."""

    def __init__(self, stars: Stars, kernel: Kernel, scale: int) -> None:
        self._stars, self._kernel, self._scale = stars, kernel, scale
        self._apart: Tensor | float = 0.0

    def before(self, problem: Problem) -> Problem:
        self._operator, self._measured = problem.operator, problem.measured
        stars, rest = self._stars, problem.measured
        if bright := stars.only(stars.points(rest, self._kernel, self._scale) | (stars.peaks > _FAR_BEYOND_WHITE)):
            self._apart, rest = self._separate(bright)
        return replace(problem, measured=rest, floor=self._raised(problem.floor))

    def after(self, x: Tensor) -> Tensor:
        """With all stars, each of whose cores has gained the light that b − Ax holds within its radius."""
        stars, operator, x = self._stars, self._operator, copied(x).add_(self._apart)
        residual, frame = operator.apply(x).neg_().add_(self._measured), operator.crop(x)
        if operator.seen is not None:
            residual *= operator.seen
        each = zip(stars.discs(residual), stars.discs(frame, scale=self._scale), stars.skies, strict=True)
        for (square, disc), (fine_square, fine_disc), sky in reversed(list(each)):
            lacking = residual[square][disc].sum() * self._scale**2
            residual[square][disc] = 0
            light = (frame[fine_square] - sky).clamp_(min=0) * fine_disc
            if light.max() > 0:
                share = (light / light.max()) ** 2
                frame[fine_square] += (lacking * share / share.sum()).maximum(-light)
        return x

    def _raised(self, floor: Tensor | None) -> Tensor:
        """A star only adds light, so the scene round it is no darker than its sky."""
        stars, operator = self._stars, self._operator
        lowest = new_like(self._measured, (len(self._measured), *operator.domain)).fill_(torch.inf)
        frame = operator.crop(lowest)
        for (square, disc), sky in zip(stars.discs(frame, 2, self._scale), stars.skies, strict=True):
            frame[square][disc] = frame[square][disc].clamp(max=sky)
        lowest.nan_to_num_(posinf=-torch.inf)
        return lowest if floor is None else lowest.clamp_(min=floor)

    def _separate(self, stars: Stars) -> tuple[Tensor, Tensor]:
        """Their light on the canvas, by Richardson and Lucy's steps, and the measurements without it."""
        operator, measured = self._operator, self._measured
        sky, noise = (stars.painted(measured, values, RING) for values in (stars.skies, stars.deviations))
        near = in_strips(lambda part: part > 0, noise)
        excess = in_strips(lambda part, level, kept: (part - level) * kept, measured, sky, near)
        noise = in_strips(lambda part, kept: part.where(kept, 1), noise, near)
        light = operator.adjoint(in_strips(lambda part, level: part * (part > 3 * level), excess, noise)).clamp_(min=0)
        light *= operator.adjoint(stars.painted(measured, 1.0)).gt_(0.3 / self._scale**2)
        for _ in range(_STEPS):
            seen = operator.apply(light).clamp_(min=0)
            weights = in_strips(lambda kept, part, level: kept / (part + 2 * level), near, seen, noise)
            light /= operator.adjoint(seen.mul_(weights)).clamp_(min=1e-3)
            light *= operator.adjoint(weights.mul_(excess)).clamp_(min=0)
        darkest = measured.amin()

        def rest(measured: Tensor, near: Tensor, sky: Tensor, excess: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
            """Where a star outshines the noise, what is left of it is the fit's error, and says nothing of the sky."""
            return measured.where(~near, (sky + (excess - seen) / (1 + (seen / noise) ** 2)).clamp_(min=darkest))

        return light, in_strips(rest, measured, near, sky, excess, operator.apply(light), noise)
