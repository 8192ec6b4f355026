"""Defaults that were learned beside a network's weights, and how a weight file holds them."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass

from bpp.runtime.errors import require

FACTORS = ("sigma", "rho", "steplength", "prox_start", "variation_start", "inertia")
FEATURES = 3
TASKS = ("deblur", "sr")
LONGEST_STEP = 1.5
"""In units of 1/ϱ. Training has no line search and would go on to 2, where the solver's starts to refuse steps."""

_LARGEST_COEFFICIENT = 10.0
_MOST_SWEEPS = 1000


@dataclass(frozen=True)
class Learned:
    """For one task: the first inertias, the number of sweeps, and factors on those inertias and the tuning's rules.

    Each of `FACTORS` is exp(coefficients · features), with the features of `tuning.Difficulty`.
    """

    sweeps: int
    inertias: tuple[float, ...]
    coefficients: Mapping[str, tuple[float, ...]]

    def __post_init__(self) -> None:
        require(
            isinstance(self.sweeps, int) and 1 <= self.sweeps <= _MOST_SWEEPS,
            f"sweeps must be from 1 to {_MOST_SWEEPS}, not {self.sweeps!r}",
        )
        require(all(0 <= inertia <= 1 for inertia in self.inertias), "each inertia must be from 0 to 1")
        for name in FACTORS:
            row = self.coefficients[name]
            require(
                len(row) == FEATURES and all(abs(value) <= _LARGEST_COEFFICIENT for value in row),
                f"{name} must be {FEATURES} numbers within ±{_LARGEST_COEFFICIENT:g}",
            )

    def factor(self, name: str, features: tuple[float, ...]) -> float:
        return math.exp(sum(a * b for a, b in zip(self.coefficients[name], features, strict=True)))


def to_json(learned: Mapping[str, Learned]) -> str:
    return json.dumps({task: asdict(entry) for task, entry in learned.items()})


def from_json(text: str) -> dict[str, Learned]:
    return {
        task: Learned(
            entry["sweeps"], tuple(entry["inertias"]), {name: tuple(entry["coefficients"][name]) for name in FACTORS}
        )
        for task, entry in dict(json.loads(text)).items()
    }
