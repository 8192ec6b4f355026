"""The settings of Algorithm 1. Nothing here imports torch, so options are checked at once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from bpp.runtime.errors import require

VARIANTS = tuple(
    f"{splitting}-{steplength}{inertia}{metric}"
    for splitting, metric in (("fb", ""), ("gd", ""), ("fb", "-vm"))
    for steplength in ("bb", "c")
    for inertia in ("-i", "")
)


def require_number(name: str, value: Any, low: float, high: float = math.inf, strict: bool = False) -> None:
    """Check a setting against [low, high], or (low, high) if `strict`. None stands for a default."""
    if value is None:
        return
    real = isinstance(value, Real)
    require(real and abs(value) < 1e308, f"{name} must be a finite number, not {value!r}")
    bounds = f"{'above' if strict else 'at least'} {low:g}"
    bounds += f" and {'below' if strict else 'at most'} {high:g}" if high < math.inf else ""
    require(low < value < high if strict else low <= value <= high, f"{name} must be {bounds}, not {value:g}")


def require_count(name: str, value: Any, low: int, high: float = math.inf) -> None:
    require(value is None or isinstance(value, Integral), f"{name} must be a whole number, not {value!r}")
    require_number(name, value, low, high)


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    require(value is None or value in choices, f"{name} must be one of {', '.join(choices)}, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The constants of Algorithm 1, with the paper's values."""

    alpha_min: float = 1e-2
    alpha_max: float = 1e3
    beta_max: float = 1.0
    gamma: float = 1e-4
    delta: float = 0.5
    theta: float = 1e-4
    tau: float = 1e6
    mu: float = 11.0
    min_prox_steps: int = 3
    max_backtracks: int = 30
    stop: str = "sweep"

    def __post_init__(self) -> None:
        require_number("alpha_min", self.alpha_min, 0, strict=True)
        require_number("alpha_max", self.alpha_max, self.alpha_min)
        require_number("beta_max", self.beta_max, 0)
        require_number("gamma", self.gamma, 0, strict=True)
        require_number("delta", self.delta, 0, 1, strict=True)
        require_number("theta", self.theta, 0, 1, strict=True)
        require_number("tau", self.tau, 0)
        require_number("mu", self.mu, 1)
        require_count("min_prox_steps", self.min_prox_steps, 1)
        require_count("max_backtracks", self.max_backtracks, 0)
        require_choice("stop", self.stop, ("sweep", "paper"))


@dataclass(frozen=True, kw_only=True)
class SolverSettings(Constants):
    """One run of Block-PHILA.

    `steplength` is α for the constant rule, and the first α for Barzilai–Borwein. `inertias` replace
    the paper's β in the first sweeps, up to `beta_max`. A block is left alone from when its predicted decrease is under
    `rest` times its share of F by area. The other fields are the command line's options of the same names.
    """

    method: str = "fb-c-i"
    steplength: float = 1.0
    max_sweeps: int = 100
    tol: float = 1e-5
    inertias: tuple[float, ...] = ()
    rest: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("method", self.method, VARIANTS)
        require_number("steplength", self.steplength, 0, strict=True)
        require_count("max_sweeps", self.max_sweeps, 0)
        require_number("tol", self.tol, 0)
        require_number("rest", self.rest, 0)
        for inertia in self.inertias:
            require_number("inertias", inertia, 0)
