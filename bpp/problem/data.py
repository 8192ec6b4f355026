"""The data term 𝒟(x) = Σ loss(Ax, b), and its prox on one block."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bpp.operators.base import LocalOperator, Operator
from bpp.problem.conjugate import ConjugateDirections
from bpp.problem.noise.model import Noise
from bpp.runtime.tensors import Region, dot, tiles, total

_MOST_PROX_STEPS = 500
_PROJECTED_STEPS = 7
"""So many projected gradient steps do the work of one preconditioned conjugate one."""


class DataTerm:
    """It keeps the prediction Ax, so a block's questions touch only the operator's reach.

    `clipped` is 1 where the measurement was clipped at white and −1 at black. There the truth may lie
    beyond the measurement, so only a prediction on the other side counts. `floor` covers x, and adds the
    constraint x ≥ floor, which the start must meet.
    """

    def __init__(
        self,
        operator: Operator,
        measured: Tensor,
        noise: Noise,
        clipped: Tensor | None = None,
        floor: Tensor | None = None,
    ) -> None:
        self.operator, self.noise = operator, noise
        self._measured, self._clipped, self._floor = measured, clipped, floor
        self._prediction = measured.new_empty(0)

    def start(self, x: Tensor, blocks: list[Region]) -> float:
        self._prediction = self.operator.apply(x)
        if self.operator.seen is not None:  # what was not seen is taken as fitted, and no step changes it
            torch.where(self.operator.seen, self._prediction, self._measured, out=self._prediction)
        value = 0.0
        for tile in tiles(self._prediction.shape):
            measured, clipped = self._measured[:, *tile], None if self._clipped is None else self._clipped[:, *tile]
            prediction = counted(self._prediction[:, *tile], measured, clipped)
            value += total(self.noise.change(measured, measured, prediction - measured))
        return value

    def at(self, x: Tensor, block: Region) -> "LocalData":
        parts = self.operator.restrict(block, x), self.noise, self._prediction, self._measured, self._clipped
        if self._floor is None and self.noise.least_squares:
            return LocalSquares(*parts)
        if self._floor is None and not self.noise.has_prox:
            return LocalData(*parts)
        lowest = None if self._floor is None else (self._floor[:, *block] - x[:, *block]).clamp_(max=0)
        return LocalBounded(*parts, x=x[:, *block], lowest=lowest, norm=self.operator.summary.norm)

    def squares_at(self, x: Tensor, block: Region) -> "LocalSquares":
        """`at`, for callers that need the prox."""
        local = self.at(x, block)
        if not isinstance(local, LocalSquares):
            raise TypeError("only the least-squares data term has a prox")
        return local


class LocalData:
    """The data term as a function of a step on one block. The tensors given cover all measurements."""

    def __init__(
        self, window: LocalOperator, noise: Noise, prediction: Tensor, measured: Tensor, clipped: Tensor | None = None
    ) -> None:
        self.window, self._noise, self._everywhere = window, noise, prediction
        self._prediction, self._measured = window.take(prediction), window.take(measured)
        clipped = None if clipped is None else window.take(clipped)
        self._clipped = clipped if clipped is not None and clipped.any() else None
        self._known: tuple[Tensor, Tensor] | None = None

    def gradient(self) -> Tensor:
        prediction = counted(self._prediction, self._measured, self._clipped)
        return self.window.adjoint(self._noise.slope(prediction, self._measured))

    def change(self, step: Tensor) -> float:
        return self._change(self._image(step))

    def accept(self, step: Tensor) -> None:
        self.window.add_to(self._everywhere, self._image(step))

    def _image(self, step: Tensor) -> Tensor:
        if self._known is None or self._known[0] is not step:
            self._known = step, self.window.apply(step)
        return self._known[1]

    def _change(self, image: Tensor) -> float:
        before, measured, clipped = self._prediction, self._measured, self._clipped
        if clipped is not None:
            before, after = counted(before, measured, clipped), counted(before + image, measured, clipped)
            image = torch.where(clipped == 0, image, after - before)
        return total(self._noise.change(before, measured, image))


class LocalSquares(LocalData):
    """The least-squares term, which also has a prox."""

    @cached_property
    def _residual(self) -> Tensor:
        return self._prediction - self._measured

    def gradient_after(self, image: Tensor) -> Tensor:
        """The gradient after a step d whose `image` Md is given. Added to the residual, a small one is not lost."""
        residual = self._residual + image
        if self._clipped is not None:
            residual.masked_fill_(residual * self._clipped > 0, 0)
        return self.window.adjoint(residual)

    def prox(self, linear: Tensor, curvature: Tensor | float, tau: float, min_steps: int) -> Tensor:
        """A step d with h(d) ≤ 2 min h / (2 + τ), where h(d) = ⟨linear, d⟩ + ½ ⟨d, curvature·d⟩ + change(d).

        Where the operator has a closed form, that is the answer. Otherwise it takes preconditioned conjugate gradients,
        which stop on the primal-dual test: at the dual point v = loss′(r + Md), ψ(v) = h(d) − ½ ‖∇h(d)‖²/curvature.
        """
        shift = curvature.mean().item() if isinstance(curvature, Tensor) else curvature
        gradient = linear + self.gradient()
        if self.window.has_closed_form and self._clipped is None and not isinstance(curvature, Tensor):
            return -self.window.precondition(gradient, shift)

        step, image = torch.zeros_like(gradient), torch.zeros_like(self._residual)
        directions, model = ConjugateDirections(), 0.0
        for count in range(1, _MOST_PROX_STEPS + 1):
            direction = directions.next(gradient, self.window.precondition(gradient, shift))
            moved = self.window.apply(direction)
            descent, bend = -dot(gradient, direction), dot(direction, curvature * direction) + dot(moved, moved)
            if not bend > 0 or descent**2 / bend <= torch.finfo(step.dtype).eps ** 2 * -model:
                break  # nothing more to gain at this precision
            step.add_(direction, alpha=descent / bend)
            image.add_(moved, alpha=descent / bend)
            pull = linear + curvature * step
            gradient = pull + self.gradient_after(image)
            if count >= min_steps:
                model = 0.5 * dot(linear + pull, step) + self._change(image)
                dual = model - 0.5 * dot(gradient, gradient / curvature)
                if model <= 2 * dual / (2 + tau):
                    break
        self._known = step, image
        return step


class LocalBounded(LocalData):
    """A term whose steps must be at least `lowest`, or whose loss is not a square. `norm` is that of A."""

    def __init__(self, *parts: Any, x: Tensor, lowest: Tensor | None, norm: float) -> None:
        super().__init__(*parts)
        self._x, self._lowest, self._norm = x, lowest, norm

    def project(self, step: Tensor) -> Tensor:
        return step if self._lowest is None else step.maximum(self._lowest)

    def prox(self, linear: Tensor, curvature: Tensor | float, tau: float, min_steps: int) -> Tensor:
        """As for least squares, but for a convex loss, by accelerated projected gradients that never raise h.

        Each pixel's step is scaled by the loss's weight at its own value, as in Richardson and Lucy's method.
        h is `curvature`-strongly convex, which bounds min h from below for the stopping test.
        """
        step, image = torch.zeros_like(linear), torch.zeros_like(self._prediction)
        ahead, image_ahead, model, streak, caution = step, image, 0.0, 0, self._norm**2

        def slope(step: Tensor, image: Tensor) -> Tensor:
            prediction = counted(self._prediction + image, self._measured, self._clipped)
            return linear + curvature * step + self.window.adjoint(self._noise.slope(prediction, self._measured))

        for count in range(1, _MOST_PROX_STEPS + 1):
            stiffness = curvature + caution * self._noise.weight(self._x + ahead)
            trial = self.project(ahead - slope(ahead, image_ahead) / stiffness)
            moved = self.window.apply(trial)
            value = dot(linear + 0.5 * curvature * trial, trial) + self._change(moved)
            if value < model:
                momentum, streak = streak / (streak + 3), streak + 1
                ahead, image_ahead = trial + momentum * (trial - step), moved + momentum * (moved - image)
                step, image, model = trial, moved, value
            elif caution > 1000 * self._norm**2:
                break  # nothing more to gain at this precision
            else:
                ahead, image_ahead, streak, caution = step, image, 0, caution * (1 if streak > 1 else 4)
            if count >= _PROJECTED_STEPS * min_steps:
                gradient = slope(step, image)
                best = self.project(step - gradient / curvature) - step
                if model <= 2 * (model + dot(gradient + 0.5 * curvature * best, best)) / (2 + tau):
                    break
        self._known = step, image
        return step


def counted(prediction: Tensor, measured: Tensor, clipped: Tensor | None) -> Tensor:
    """The prediction, held at the measurement where it lies beyond a clipped one."""
    return prediction if clipped is None else torch.where((prediction - measured) * clipped > 0, measured, prediction)
