"""The directions of nonlinear conjugate gradients."""

from torch import Tensor

from bpp.runtime.tensors import dot


class ConjugateDirections:
    """Polak–Ribière's rule, which restarts by itself where the function stops being quadratic."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, Tensor, float] | None = None

    def next(self, gradient: Tensor, scaled: Tensor) -> Tensor:
        """`scaled` is the preconditioned gradient. The last direction is overwritten."""
        slope = dot(gradient, scaled)
        if self._last is None:
            direction = -scaled
        else:
            direction, previous, previous_slope = self._last
            momentum = max(0.0, (slope - dot(previous, scaled)) / previous_slope) if previous_slope else 0.0
            direction.mul_(momentum).sub_(scaled)
        self._last = direction, gradient, slope
        return direction
