"""The solver's defaults as parameters, to be learned beside the network."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from bpp.prior.learned import FACTORS, FEATURES, LONGEST_STEP, TASKS, Learned
from bpp.prior.tuning import Difficulty, defaults_for
from bpp.prior.weights import Weights
from bpp.solver.rules import Inertia
from bpp.training.problems import Example
from bpp.training.unrolled import Choices

_COEFFICIENTS = len(FACTORS) * FEATURES
_FIRST_GUESS = Learned(
    sweeps=1,
    inertias=(0.0, 0.4, 0.55, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5),
    coefficients={
        "sigma": (0.15, 0.0, 0.1),
        "rho": (-0.5, -0.1, -0.1),
        "steplength": (0.3, 0.0, 0.0),
        "prox_start": (-1.1, 0.0, 0.0),
        "variation_start": (-1.3, 0.0, 0.0),
        "inertia": (0.0, -0.2, -0.4),
    },
)
"""Where learning starts for weights that bring no learned defaults: near where it tends to end."""


class TrainableDefaults(nn.Module):
    """One row for each task, of its coefficients and then its inertias.

    It is a single parameter so that every step gives it a gradient, as several processes need.
    """

    def __init__(self, start: Weights, sweeps: tuple[int, int]) -> None:
        super().__init__()
        self._tuning, self._highest_sigma = start.tuning, start.sigma_range[1]
        self.sweeps = dict(zip(TASKS, sweeps, strict=True))
        rows = []
        for task in TASKS:
            known = start.learned.get(task, _FIRST_GUESS)
            inertias = map(Inertia(1.0, known.inertias), range(max(sweeps)))
            rows.append([*(value for name in FACTORS for value in known.coefficients[name]), *inertias])
        self.table = nn.Parameter(torch.tensor(rows))

    def choices(self, example: Example, extra: int = 0) -> Choices:
        """For the task's sweeps and `extra` more, which follow the paper's rule; or for fewer, but at least one."""
        return self.corrected(example.task, self.table.new_tensor(self.rules(example)), extra)

    def rules(self, example: Example) -> list[float]:
        """σ and ϱ before their corrections, and then the features that the corrections are linear in."""
        problem = example.problem
        case = Difficulty(example.task, True, problem.noise.level, problem.operator.summary.lost)
        rules = defaults_for(self._tuning, case)
        return [rules.sigma, rules.rho_at(rules.sigma), *case.features]

    def corrected(self, task: str, rules: Tensor, extra: int = 0) -> Choices:
        """`choices`, from an example's `rules`. If those have a column for each of several, so has the result."""
        row, sweeps = self.table[TASKS.index(task)], self.sweeps[task]
        factors = (row[:_COEFFICIENTS].view(len(FACTORS), FEATURES) @ rules[2:]).exp()
        sigma, rho, steplength, prox_start, variation_start, inertia = factors
        own = [(inertia * value).clamp(max=1) for value in row[_COEFFICIENTS:][:sweeps]]
        beyond = [torch.full_like(inertia, Inertia(1.0)(sweep)) for sweep in range(sweeps, sweeps + extra)]
        return Choices(
            sigma=(sigma * rules[0]).clamp(max=self._highest_sigma),
            rho=rho * rules[1],
            steplength=steplength.clamp(max=LONGEST_STEP),
            prox_start=prox_start,
            variation_start=variation_start,
            inertias=torch.stack([*own, *beyond][: max(1, sweeps + extra)]),
        )

    @torch.no_grad()
    def project(self) -> None:
        """Back to the bounds on inertia that the convergence theorem asks for, and to factors of a sane size."""
        self.table[:, _COEFFICIENTS:].clamp_(0, 1)
        self.table[:, :_COEFFICIENTS].clamp_(-5, 5)

    def learned(self) -> Mapping[str, Learned]:
        result = {}
        for task, row in zip(TASKS, self.table.tolist(), strict=True):
            coefficients = {name: tuple(row[FEATURES * n : FEATURES * (n + 1)]) for n, name in enumerate(FACTORS)}
            result[task] = Learned(self.sweeps[task], tuple(row[_COEFFICIENTS:][: self.sweeps[task]]), coefficients)
        return result
