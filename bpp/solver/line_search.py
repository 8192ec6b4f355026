"""Steps 5 and 6 of Algorithm 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bpp.runtime.tensors import Region, dot
from bpp.solver.settings import Constants
from bpp.solver.terms import Local


@dataclass(frozen=True)
class Trial:
    """A step λd, with the change in each term and its share γ/2 ‖λd‖² of the merit function."""

    step: Tensor
    data: float
    prior: float
    kinetic: float

    @classmethod
    def of(cls, step: Tensor, data: Local, prior: Local, gamma: float = 0.0) -> "Trial":
        return cls(step, data.change(step), prior.change(step), 0.5 * gamma * dot(step, step) if gamma else 0.0)

    @property
    def merit(self) -> float:
        return self.data + self.prior + self.kinetic

    def take(self, x: Tensor, block: Region, data: Local, prior: Local) -> None:
        data.accept(self.step)
        prior.accept(self.step)
        x[:, *block] += self.step


def search(
    direction: Tensor, model: float, slack: float, data: Local, prior: Local, gamma: float, constants: Constants
) -> tuple[Trial | None, int]:
    """The accepted trial, or None if there is none, and the number of backtracks.

    `model` is h(ỹ) ≤ 0, and `slack` is γ/2 times the squared norm of the block's last step.
    A trial whose value is NaN fails the test like any other bad one.
    """
    full = trial = Trial.of(direction, data, prior, gamma)
    backtracks, length = 0, 1.0
    while not trial.merit <= slack + constants.theta * length * model:  # Step 5
        length *= constants.delta
        lost_in_rounding = not length * direction.abs().max().item() > torch.finfo(direction.dtype).eps / 4
        if backtracks == constants.max_backtracks or lost_in_rounding:
            return None, backtracks
        backtracks += 1
        trial = Trial.of(length * direction, data, prior, gamma)
    return (full if full.merit < trial.merit else trial), backtracks  # Step 6
