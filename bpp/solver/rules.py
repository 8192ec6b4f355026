"""The choices that make a variant: splitting, steplength, inertia and metric."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from bpp.runtime.errors import InputError
from bpp.runtime.tensors import dot
from bpp.solver.settings import SolverSettings
from bpp.solver.terms import Constrained, Local, Proximable

Memory = dict[str, Tensor]
"""What one block remembers from its last visit. `step` is its last step, and is absent when that was 0."""

Metric = Tensor | float
"""The diagonal of D."""


class Splitting(Protocol):
    """F = f + φ: the gradient step is taken on f, the prox on φ."""

    def gradient(self, data: Local, prior: Local) -> Tensor: ...

    def direction(self, data: Local, linear: Tensor, curvature: Metric) -> tuple[Tensor, float]:
        """The step d to the proximal point, and φ(x + d) − φ(x)."""


@dataclass(frozen=True)
class ForwardBackward:
    """f = ϱ g and φ = 𝒟."""

    tau: float
    min_steps: int

    def gradient(self, data: Local, prior: Local) -> Tensor:
        return prior.gradient()

    def direction(self, data: Local, linear: Tensor, curvature: Metric) -> tuple[Tensor, float]:
        if not isinstance(data, Proximable):
            raise InputError("the fb methods need a data term with a prox; use a gd method")
        step = data.prox(linear, curvature, self.tau, self.min_steps)
        return step, data.change(step)


class GradientDescent:
    """f = F, and φ is 0 or the indicator of a constraint."""

    def gradient(self, data: Local, prior: Local) -> Tensor:
        return data.gradient() + prior.gradient()

    def direction(self, data: Local, linear: Tensor, curvature: Metric) -> tuple[Tensor, float]:
        step = -linear / curvature
        return (data.project(step) if isinstance(data, Constrained) else step), 0.0


@dataclass(frozen=True)
class ConstantSteplength:
    initial: float

    def __call__(self, memory: Memory, gradient: Tensor, metric: Metric) -> float:
        return self.initial


class BarzilaiBorwein(ConstantSteplength):
    """α = ‖s‖_D / ‖y‖_{D⁻¹}: the block's last step, over the change in its gradient since then."""

    def __call__(self, memory: Memory, gradient: Tensor, metric: Metric) -> float:
        step, previous = memory.get("step"), memory.get("gradient")
        memory["gradient"] = gradient
        if step is None or previous is None:
            return self.initial
        change = gradient - previous
        above, below = dot(step, metric * step), dot(change, change / metric)
        return (above / below) ** 0.5 if above > 0 and below > 0 else self.initial


@dataclass(frozen=True)
class Inertia:
    """β is `first[j]` in sweep j, and after those (j − 1)/(j + 2). It is kept within [0, `limit`]."""

    limit: float
    first: tuple[float, ...] = ()

    def __call__(self, sweep: int) -> float:
        inertia = self.first[sweep] if sweep < len(self.first) else (sweep - 1) / (sweep + 2)
        return min(self.limit, max(0.0, inertia))


class IdentityMetric:
    def __call__(self, memory: Memory, gradient: Tensor, sweep: int) -> Metric:
        return 1.0


@dataclass(frozen=True)
class AdagradMetric(IdentityMetric):
    """D = clamp(S / (μ_j min S), 1/μ_j, μ_j), where S² sums the block's squared gradients and μ_j falls to 1."""

    mu: float

    def __call__(self, memory: Memory, gradient: Tensor, sweep: int) -> Metric:
        memory["squares"] = gradient.square() + memory.get("squares", 0.0)
        if sweep == 0:
            return 1.0
        bound = 1 + (self.mu - 1) / (sweep + 1) ** 2.1
        root = (memory["squares"] + 1e-10).sqrt()
        return (root / (bound * root.min())).clamp(1 / bound, bound)


@dataclass(frozen=True)
class Variant:
    splitting: Splitting
    steplength: ConstantSteplength
    inertia: Inertia
    metric: IdentityMetric
    gamma: float
    """The weight of the last steps in the merit function: 0 without inertia."""

    @classmethod
    def of(cls, settings: SolverSettings) -> "Variant":
        parts = settings.method.split("-")
        return cls(
            ForwardBackward(settings.tau, settings.min_prox_steps) if "fb" in parts else GradientDescent(),
            (BarzilaiBorwein if "bb" in parts else ConstantSteplength)(settings.steplength),
            Inertia(settings.beta_max if "i" in parts else 0.0, tuple(settings.inertias)),
            AdagradMetric(settings.mu) if "vm" in parts else IdentityMetric(),
            settings.gamma if "i" in parts else 0.0,
        )
