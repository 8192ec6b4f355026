"""The sweeps of `unrolled.py` for many problems at once, so that a GPU never waits for the host.

Every problem is written on one square, periodic grid: a blur, and then a mask that keeps the pixels which are measured.
That covers subsampling and open borders alike. The prior ends at the square's edges.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import fft2, ifft2

from bpp.operators.convolution import Convolution
from bpp.solver.settings import Constants
from bpp.training.problems import Example
from bpp.training.unrolled import Choices, Denoiser


class Problems(NamedTuple):
    """B problems of one scale. Each tensor is B×C×S×S, or B×1×S×S if the channels share it."""

    scale: int
    kernels: Tensor
    """Each wraps round the grid's origin."""
    seen: Tensor
    """1 where the blurred image is measured."""
    measured: Tensor
    """0 everywhere else."""
    scenes: Tensor
    frames: Tensor
    """1 in the image, and 0 in the margin of an open border."""
    guesses: Tensor
    from_prox: Tensor
    """B×1×1×1: 1 where the start is the prox of the guess, and 0 where it is the guess itself."""

    @classmethod
    def of(cls, examples: Sequence[Example], guesses: Sequence[Tensor], side: int) -> "Problems":
        """From examples on the host, with a first guess for each. Their scale divides `side`."""
        scales, *parts = zip(*(_on_grid(*pair, side) for pair in zip(examples, guesses, strict=True)), strict=True)
        return cls(scales[0], *map(torch.stack, parts))


def _on_grid(example: Example, guess: Tensor, side: int) -> Problems:
    """Without the batch's axis."""
    operator, values = example.problem.operator, example.problem.measured
    assert isinstance(operator, Convolution)
    kernel = np.zeros((side, side))
    np.add.at(kernel, np.ix_(*((np.arange(axis.taps) - axis.anchor) % side for axis in operator.axes)), operator.kernel)
    seen, frame, measured = (values.new_zeros(channels, side, side) for channels in (1, 1, len(values)))
    places = [slice(0, axis.measured * axis.scale, axis.scale) for axis in operator.axes]
    seen[:, *places], measured[:, *places], frame[:, *operator.frame] = 1, values, 1
    lacking = (0, side - guess.shape[2], 0, side - guess.shape[1])
    scene, guess = (F.pad(canvas, lacking, mode="replicate") for canvas in (example.scene, guess))
    from_prox = values.new_full((1, 1, 1), not example.from_variation)
    kernels = torch.from_numpy(kernel).to(values)[None]
    return Problems(operator.scale, kernels, seen, measured, scene, frame, guess, from_prox)


class Squares:
    """The data terms ½‖Ax − b‖² of a batch. A number for each problem is a B×1×1×1 tensor."""

    def __init__(self, problems: Problems) -> None:
        self._problems, self._transfer = problems, fft2(problems.kernels)
        self._power = self._aliased(self._transfer.abs().square())

    def apply(self, x: Tensor) -> Tensor:
        return ifft2(fft2(x) * self._transfer).real * self._problems.seen

    def adjoint(self, values: Tensor) -> Tensor:
        return ifft2(fft2(values) * self._transfer.conj()).real

    def residual(self, x: Tensor) -> Tensor:
        return self.apply(x) - self._problems.measured

    def step(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """−(curvature + AᵀA)⁻¹ gradient, differentiable in both."""
        return _Step.apply(gradient, curvature, self)

    def solve(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """The value of `step`, by as many conjugate gradients as the solver takes. A circular problem needs one."""
        step = direction = torch.zeros_like(gradient)
        tiny, last_slope = torch.finfo(step.dtype).tiny, torch.ones_like(curvature)
        for _ in range(Constants.min_prox_steps):
            scaled = self._precondition(gradient, curvature)
            slope = dots(gradient, scaled)
            direction = direction * (slope / last_slope.clamp(min=tiny)) - scaled
            bent = curvature * direction + self.adjoint(self.apply(direction))
            length = slope / dots(direction, bent).clamp(min=tiny)
            step, gradient, last_slope = step + length * direction, gradient + length * bent, slope
        return step

    def _precondition(self, vector: Tensor, curvature: Tensor) -> Tensor:
        """The exact inverse for a circular border. By Woodbury's identity, it is taken on the coarse grid."""
        spectrum, scale = fft2(vector), self._problems.scale
        if scale == 1:
            return ifft2(spectrum / (curvature + self._power)).real
        coarse = self._aliased(spectrum * self._transfer) / (curvature + self._power)
        return ifft2(spectrum - self._transfer.conj() * coarse.tile(scale, scale)).real / curvature

    def _aliased(self, spectrum: Tensor) -> Tensor:
        """The spectrum of every `scale`th row and column."""
        scale = self._problems.scale
        return spectrum.unflatten(3, (scale, -1)).unflatten(2, (scale, -1)).mean((2, 4))


class _Step(torch.autograd.Function):
    """The matrix is symmetric, so the derivative is one more solve."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, curvature: Tensor, squares: Squares) -> Tensor:
        ctx.squares, step = squares, squares.solve(gradient, curvature)
        ctx.save_for_backward(step, curvature)
        return step

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        step, curvature = ctx.saved_tensors
        solved = ctx.squares.solve(incoming, curvature)
        return solved, dots(solved, step), None


def unroll_together(denoiser: Denoiser, problems: Problems, chosen: Choices) -> tuple[Tensor, Tensor]:
    """As `unroll`. The tensors of `chosen` have a last axis with an entry for each problem."""
    data = Squares(problems)
    sigma, rho, steplength, prox_start, *inertias = (
        values.view(-1, 1, 1, 1)
        for values in (chosen.sigma, chosen.rho, chosen.steplength, chosen.prox_start, *chosen.inertias)
    )
    x = problems.guesses
    x = x + problems.from_prox * data.step(data.adjoint(data.residual(x)), rho * prox_start)
    step, residual, cleaned, refused = torch.zeros_like(x), data.residual(x), denoiser(x, sigma), x.new_zeros(())
    curvature = rho / steplength
    for inertia in inertias:
        slope, before = x - cleaned, residual
        step = data.step(data.adjoint(residual) + rho * slope - inertia * curvature * step, curvature)
        x = x + step
        residual, cleaned = data.residual(x), denoiser(x, sigma)
        with torch.no_grad():  # twice the change in F, with the prior's by the trapezoid rule
            change = dots(residual - before, residual + before) + rho * dots(step, slope + x - cleaned)
        refused = refused + (inertia * (change > 0)).sum()
    return cleaned, refused


def dots(first: Tensor, second: Tensor) -> Tensor:
    """The inner product for each problem."""
    return (first * second).sum((1, 2, 3), keepdim=True)
