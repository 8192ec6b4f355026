"""The data term 𝒟(x) = Σ loss(Ax − b), and its prox on one block."""

import torch
from torch import Tensor

from bpp._tensors import Region, dot, tiles
from bpp.problem.losses import Loss, Squares
from bpp.problem.operator import Operator, Window

_MOST_PROX_STEPS = 500


class DataTerm:
    """It keeps the residual Ax − b, so a block's questions touch only the kernel's reach.

    `clipped` is 1 where the measurement was clipped at white and −1 at black. There the truth may lie
    beyond the measurement, so only a residual on the other side counts.
    """

    def __init__(self, operator: Operator, measured: Tensor, loss: Loss, clipped: Tensor | None = None) -> None:
        self.operator, self.loss = operator, loss
        self._measured, self._clipped = measured, clipped
        self._residual = measured.new_empty(0)

    def start(self, x: Tensor, blocks: list[Region]) -> float:
        self._residual = self.operator(x).sub_(self._measured)
        if self.operator.seen is not None:
            self._residual *= self.operator.seen
        value = 0.0
        for tile in tiles(self._residual.shape):
            residual = _counted(self._residual[:, *tile], None if self._clipped is None else self._clipped[:, *tile])
            value += self.loss.change(torch.zeros_like(residual), residual)
        return value

    def at(self, x: Tensor, block: Region) -> "LocalData":
        window = self.operator.window(block, x)
        clipped = None if self._clipped is None else window.take(self._clipped)
        return LocalData(window, self.loss, self._residual, clipped if clipped is not None and clipped.any() else None)


class LocalData:
    """The data term as a function of a step on one block."""

    def __init__(self, window: Window, loss: Loss, residual: Tensor, clipped: Tensor | None) -> None:
        self.window, self._loss, self._clipped = window, loss, clipped
        self._everywhere, self._residual = residual, window.take(residual)
        self._known: tuple[Tensor, Tensor] | None = None

    def gradient(self, image: Tensor | None = None) -> Tensor:
        """At the iterate, or after a step d whose `image` Md is given."""
        residual = self._residual if image is None else self._residual + image
        return self.window.adjoint(self._loss.slope(_counted(residual, self._clipped)))

    def change(self, step: Tensor) -> float:
        return self._change(self._image(step))

    def accept(self, step: Tensor) -> None:
        self.window.add_to(self._everywhere, self._image(step))

    def prox(self, linear: Tensor, curvature: Tensor | float, tau: float, min_steps: int) -> Tensor:
        """A step d with h(d) ≤ 2 min h / (2 + τ), where h(d) = ⟨linear, d⟩ + ½ ⟨d, curvature·d⟩ + change(d).

        Where the Fourier solve is exact, that is the answer. Otherwise it preconditions conjugate gradients,
        which stop on the primal-dual test: at the dual point v = loss′(r + Md), ψ(v) = h(d) − ½ ‖∇h(d)‖²/curvature.
        """
        if not isinstance(self._loss, Squares):
            raise TypeError("only the least-squares data term has a prox")
        shift = curvature.mean().item() if isinstance(curvature, Tensor) else curvature
        gradient = linear + self.gradient()
        if self.window.has_closed_form and self._clipped is None and not isinstance(curvature, Tensor):
            return -self.window.solve(gradient, shift)

        step, image = torch.zeros_like(gradient), torch.zeros_like(self._residual)
        direction, previous, previous_slope, model = torch.zeros_like(gradient), gradient, 0.0, 0.0
        for count in range(1, _MOST_PROX_STEPS + 1):
            scaled = self.window.solve(gradient, shift)
            slope = dot(gradient, scaled)
            # Polak–Ribière, as clipped pixels make h only piecewise quadratic.
            momentum = max(0.0, (slope - dot(previous, scaled)) / previous_slope) if previous_slope else 0.0
            direction = direction.mul_(momentum).sub_(scaled)
            moved = self.window.apply(direction)
            descent, bend = -dot(gradient, direction), dot(direction, curvature * direction) + dot(moved, moved)
            if not bend > 0 or descent**2 / bend <= torch.finfo(step.dtype).eps ** 2 * -model:
                break  # nothing more to gain at this precision
            step.add_(direction, alpha=descent / bend)
            image.add_(moved, alpha=descent / bend)
            previous, previous_slope = gradient, slope
            pull = linear + curvature * step
            gradient = pull + self.gradient(image)
            if count >= min_steps:
                model = 0.5 * dot(linear + pull, step) + self._change(image)
                dual = model - 0.5 * dot(gradient, gradient / curvature)
                if model <= 2 * dual / (2 + tau):
                    break
        self._known = step, image
        return step

    def _image(self, step: Tensor) -> Tensor:
        if self._known is None or self._known[0] is not step:
            self._known = step, self.window.apply(step)
        return self._known[1]

    def _change(self, image: Tensor) -> float:
        if self._clipped is None:
            return self._loss.change(self._residual, image)
        before, after = _counted(self._residual, self._clipped), _counted(self._residual + image, self._clipped)
        return self._loss.change(before, torch.where(self._clipped == 0, image, after - before))


def _counted(residual: Tensor, clipped: Tensor | None) -> Tensor:
    return residual if clipped is None else residual.masked_fill(residual * clipped > 0, 0)
