"""Muon for the inner convolutions and Adam for the first and last, as one optimiser.

`torch.optim.Muon` takes only matrices, and Lightning counts a step for each optimiser it drives.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_FREE_STEP = 3.0


class MuonAdam(torch.optim.Optimizer):
    """One rate serves both groups: Muon's steps have unit spectral norm, Adam's the size of the weights.

    `free` parameters are logarithms and shares, whose size says nothing, so their Adam steps have a fixed size.
    """

    def __init__(
        self,
        inner: list[Tensor],
        outer: list[Tensor],
        lr: float,
        weight_decay: float = 0.0,
        dtype: torch.dtype = torch.float32,
        free: list[Tensor] | None = None,
    ) -> None:
        groups = [{"params": inner, "muon": True}, {"params": outer, "muon": False}]
        groups += [{"params": free, "muon": False, "free": True}] if free else []
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay})
        self._dtype = dtype
        self.allowed: Tensor | float = 1.0
        """The next step is multiplied by this. A 0 on the device skips the step without the host having to read it."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is None:
                        continue
                    if group["muon"]:
                        direction = torch.add(self._muon(weight, weight.grad), weight, alpha=group["weight_decay"])
                    else:
                        size = _FREE_STEP if group.get("free") else weight.square().mean().sqrt()
                        direction = self._adam(weight, weight.grad) * size
                    weight.sub_(direction * self.allowed, alpha=group["lr"])
        return loss

    def _average(self, name: str, weight: Tensor) -> Tensor:
        if name not in self.state[weight]:
            self.state[weight][name] = torch.zeros_like(weight)
        return self.state[weight][name]

    def _muon(self, weight: Tensor, gradient: Tensor) -> Tensor:
        momentum = self._average("momentum", weight).lerp_(gradient, 0.05)
        nesterov = gradient.lerp(momentum, 0.95).flatten(1)
        return orthogonalise(nesterov.to(self._dtype)).reshape(weight.shape)

    def _adam(self, weight: Tensor, gradient: Tensor) -> Tensor:
        state = self.state[weight]
        count = state["count"] = state.get("count", 0) + 1
        mean = self._average("mean", weight).lerp_(gradient, 0.1)
        square = self._average("square", weight).lerp_(gradient.square(), 0.01)
        return mean / (1 - 0.9**count) / ((square / (1 - 0.99**count)).sqrt() + 1e-12)


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring the singular values near 1 with Muon's five quintic Newton–Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-20)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix
