"""Block-PHILA's FB-C-I on one block, without its line search, as a function that autograd can follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.problem.data import DataTerm, LocalSquares
from bpp.problem.problem import Problem
from bpp.problem.start import START_TAU, total_variation_fit
from bpp.restoration.settings import Settings
from bpp.runtime.tensors import dot, whole
from bpp.solver.settings import Constants
from bpp.training.problems import Example

_PROBE = 1.25
"""The ratio of the two weights whose total-variation fits give its derivative."""


class Denoiser(Protocol):
    def __call__(self, noisy: Tensor, sigma: Tensor, halo: int = 0) -> Tensor:
        """D_σ of a batch, for a B×1×1×1 σ. The outermost `halo` pixels are only context for the network."""


@dataclass(frozen=True)
class Choices:
    """The solver's values for one problem, as tensors, with an inertia for each sweep. See `tuning.Defaults`."""

    sigma: Tensor
    rho: Tensor
    steplength: Tensor
    prox_start: Tensor
    variation_start: Tensor
    inertias: Tensor


def unroll(
    denoiser: Denoiser,
    examples: Sequence[Example],
    choices: Sequence[Choices],
    side: int,
) -> tuple[list[Tensor], Tensor]:
    """Each example's canvas after its start, its sweeps and the final denoising; and the sum of the inertias of
    the steps that raised F, which the real solver's line search would have refused.

    No canvas may be larger than `side`.
    """
    sigma = torch.stack([chosen.sigma for chosen in choices]).view(-1, 1, 1, 1)

    def denoised(canvases: list[Tensor]) -> list[Tensor]:
        results: dict[int, Tensor] = {}
        for wraps, method in ((False, _denoise_to_edges), (True, _denoise_wrapped)):
            if group := [index for index, example in enumerate(examples) if example.prior_wraps == wraps]:
                done = method(denoiser, [canvases[index] for index in group], sigma[group], side)
                results.update(zip(group, done, strict=True))
        return [results[index] for index in range(len(canvases))]

    iterates = list(map(_start, examples, choices))
    steps, cleaned, refused = [torch.zeros_like(x) for x in iterates], denoised(iterates), sigma.new_zeros(())
    for sweep in range(len(choices[0].inertias)):
        before = [(x.detach(), (x - clean).detach()) for x, clean in zip(iterates, cleaned, strict=True)]
        for index, (example, chosen) in enumerate(zip(examples, choices, strict=True)):
            x, curvature = iterates[index], chosen.rho / chosen.steplength
            linear = chosen.rho * (x - cleaned[index]) - chosen.inertias[sweep] * curvature * steps[index]
            steps[index] = prox_step(example.problem, x, linear, curvature)
            iterates[index] = x + steps[index]
        cleaned = denoised(iterates)
        for index, (example, chosen, (x, slope)) in enumerate(zip(examples, choices, before, strict=True)):
            step, new_slope = steps[index].detach(), (iterates[index] - cleaned[index]).detach()
            prior_change = chosen.rho.item() * dot(step, slope + new_slope) / 2  # by the trapezoid rule
            if _at(example.problem.data_term(), x).change(step) + prior_change > 0:
                refused = refused + chosen.inertias[sweep]
    return cleaned, refused


def _denoise_to_edges(denoiser: Denoiser, canvases: list[Tensor], sigma: Tensor, side: int) -> list[Tensor]:
    """In one batch, for which their edges are repeated out to `side`."""
    padded = [F.pad(x, (0, side - x.shape[2], 0, side - x.shape[1]), mode="replicate") for x in canvases]
    batch = denoiser(torch.stack(padded), sigma)
    return [y[:, : x.shape[1], : x.shape[2]] for x, y in zip(canvases, batch, strict=True)]


def _denoise_wrapped(denoiser: Denoiser, canvases: list[Tensor], sigma: Tensor, side: int) -> list[Tensor]:
    """Square canvases of one size, with the solver's default halo taken from their opposite edges.

    The gradient in the halo is added to the pixels that the halo copies.
    """
    x, halo = torch.stack(canvases), int(Settings.halo)
    source = torch.arange(-halo, side + halo, device=x.device) % x.shape[-1]
    padded = x[:, :, source][..., source]
    gradient = padded - denoiser(padded, sigma, halo)
    rows = x.new_zeros(*x.shape[:3], len(source)).index_add(2, source, gradient)
    return list(x.index_add(3, source, rows, alpha=-1))


def prox_step(
    problem: Problem,
    x: Tensor,
    linear: Tensor,
    curvature: Tensor,
    tau: float = Constants.tau,
    min_steps: int = Constants.min_prox_steps,
) -> Tensor:
    """The data term's own `prox` at x, differentiable in x, `linear` and `curvature`."""
    return _Prox.apply(x, linear, curvature, problem, tau, min_steps)


class _Prox(torch.autograd.Function):
    """The step is d = −H⁻¹(linear + Aᵀ(Ax − b)), with H = curvature + AᵀA, so its derivative is one more prox."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, linear: Tensor, curvature: Tensor, problem: Problem, tau: float, min_steps: int
    ) -> Tensor:
        ctx.problem, ctx.arguments = problem, (curvature.item(), tau, min_steps)
        step = _at(problem.data_term(), x).prox(linear, *ctx.arguments)
        ctx.save_for_backward(step)
        return step

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (step,), problem = ctx.saved_tensors, ctx.problem
        window = problem.operator.restrict(whole(step), step)
        fitted = LocalSquares(window, problem.noise, problem.measured, problem.measured)
        solved = fitted.prox(gradient, *ctx.arguments)  # −H⁻¹ gradient
        return window.adjoint(window.apply(solved)), solved, (solved * step).sum(), None, None, None


def _at(data: DataTerm, x: Tensor) -> LocalSquares:
    data.start(x, [])
    return data.squares_at(x, whole(x))


def _start(example: Example, chosen: Choices) -> Tensor:
    problem = example.problem
    spread = problem.operator.backproject(problem.measured)
    if not example.from_variation:
        curvature = chosen.rho * chosen.prox_start
        return spread + prox_step(problem, spread, torch.zeros_like(spread), curvature, START_TAU, 1)

    # The fit takes up to 200 steps, so a finite difference is far cheaper than its graph.
    share = chosen.variation_start
    fit = total_variation_fit(problem.data_term(), spread, share.item() * problem.noise.level)
    if not share.requires_grad:
        return fit
    smoother = total_variation_fit(problem.data_term(), spread, _PROBE * share.item() * problem.noise.level)
    return fit + (smoother - fit) * (share / share.detach() - 1) / (_PROBE - 1)
