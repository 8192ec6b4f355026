"""The defaults that belong to a set of weights."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from bpp.prior.learned import FACTORS, LONGEST_STEP, Learned
from bpp.runtime.errors import require

LOWEST_NOISE = 0.002
"""No model of a blur is better than this, so lower noise levels are treated as this one."""

PHYSICS = "physics"
"""The task of a problem whose operator the user gave."""

VOLUME = "volume"
"""That of a stack under a 3-D PSF."""

LARGE = 1_000_000
"""From so many pixels, the last tenth of a dB is not worth the minutes that it takes."""

_SKY_ERROR = 0.01
"""What a PSF's error adds to the noise between the stars. It was chosen on simulated galaxies."""

_MARGIN_LEVEL, _WIDE_KERNEL = 0.0016, 27
"""The least noise level for the start's fit under a kernel so wide, or its barely seen margin rings."""


@dataclass(frozen=True)
class Difficulty:
    """What the defaults depend on. `lost` is the share of frequencies that the operator all but removes."""

    task: str
    has_prox: bool
    """If not, the data term is a negative log-likelihood, such as Cauchy's."""
    noise_level: float
    lost: float
    photons: bool = False
    """Whether the data term is Poisson's."""
    pixels: int = 0
    kernel_side: int = 0
    starry: bool = False
    """Whether it is what lies between the stars of a star field."""

    @property
    def features(self) -> tuple[float, float, float]:
        """What learned corrections are linear in. They fade with the blur, and stop at the noise trained on."""
        level, hardness = min(max(self.noise_level, LOWEST_NOISE), 0.08), _hardness(self)
        return hardness, hardness * math.log10(level / 0.02), hardness * (max(self.lost, 0.3) - 0.75) / 0.25


@dataclass(frozen=True)
class Defaults:
    sigma: float
    rho_at: Callable[[float], float]
    """ϱ for a given σ, so that it follows a σ that the user chose."""
    method: str
    max_sweeps: int
    tol: float
    steplength: float = 1.0
    """α, in units of 1/ϱ."""
    inertias: tuple[float, ...] = ()
    """β in the first sweeps, before the paper's rule takes over."""
    prox_start: float = 1.0
    """The start's prox has the steplength 1/ϱ over this."""
    variation_start: float = 1.0
    """The start's total-variation fit is given this share of the noise level."""
    rest: float = 0.0
    """`SolverSettings.rest`. Where blocks may rest, the start is hasty too."""
    tau: float = 1e6
    """The inexactness that the prox may have. The paper's value relies on a good preconditioner."""
    min_prox_steps: int = 3
    final_share: float = 1.0
    """The share of the denoiser's step that the final denoising takes."""


def defaults_for(tuning: str, difficulty: Difficulty, learned: Mapping[str, Learned] | None = None) -> Defaults:
    """The rules named `tuning`, corrected by what was learned for this task under Gaussian noise."""
    require(tuning in _TUNINGS, f"the weights ask for the defaults {tuning!r}; upgrade block-phila to use them")
    rules = _TUNINGS[tuning](difficulty)
    if difficulty.starry:
        plain = defaults_for(tuning, replace(difficulty, starry=False), learned)
        factor = 1 + (_SKY_ERROR / max(difficulty.noise_level, LOWEST_NOISE)) ** 2
        return replace(plain, rho_at=lambda chosen: factor * plain.rho_at(chosen))
    if difficulty.task == PHYSICS:  # at faint noise, a whole step would remove detail that was measured
        share = 1 - _hardness(difficulty) * max(0.0, 1 - difficulty.noise_level / (2 * rules.sigma))
        return replace(rules, max_sweeps=max(rules.max_sweeps, 24), tau=1.0, final_share=share)
    if difficulty.task == VOLUME:
        return _volume(difficulty)
    if not learned or difficulty.task not in learned or not difficulty.has_prox:
        return rules
    entry = learned[difficulty.task]
    sigma, rho, steplength, prox, variation, inertia = (entry.factor(name, difficulty.features) for name in FACTORS)
    large = difficulty.pixels >= LARGE and difficulty.task == "deblur" and not difficulty.photons
    # Large photos have more faint texture than the reduced ones that were trained on, and a lower σ keeps it.
    lower = 1 - 0.2 * _hardness(difficulty) if large else 1
    if difficulty.task == "deblur" and not large:
        least = _MARGIN_LEVEL * min(1, difficulty.kernel_side / _WIDE_KERNEL)
        variation = max(variation, least / max(difficulty.noise_level, LOWEST_NOISE))
    return replace(
        rules,
        sigma=lower * sigma * rules.sigma,
        rho_at=lambda chosen: rho * rules.rho_at(chosen / sigma),
        max_sweeps=entry.sweeps,
        steplength=min(steplength, LONGEST_STEP),
        inertias=tuple(min(1.0, inertia * value) for value in entry.inertias),
        prox_start=prox,
        variation_start=variation,
        rest=1e-3 if large else 0.0,
    )


def _paper(case: Difficulty) -> Defaults:
    """The paper's values at its noise level of 0.03, continued so that σ has a floor."""
    level = max(case.noise_level, LOWEST_NOISE)
    if not case.has_prox:  # the paper's ϱ = 100 goes with half of the Cauchy term
        return Defaults(0.09, lambda sigma: 200.0, "gd-bb-i", 100, 1e-5)
    factor, rho = (2.0, 0.065) if case.task == "sr" else (1.8, 0.075)
    sigma = max(factor * level, 0.03 * _hardness(case))
    return Defaults(sigma, lambda chosen: rho * min(1.0, (factor * level / chosen) ** 2), "fb-c-i", 40, 1e-5)


def _compact(case: Difficulty) -> Defaults:
    """Tuned for the bundled models by `benchmarks/tune.py`."""
    level, hardness = max(case.noise_level, LOWEST_NOISE), _hardness(case)
    if not case.has_prox:
        return Defaults(0.03 * hardness + 1.5 * level, lambda sigma: 0.25 / sigma**2, "gd-c-i", 40, 1e-5)
    floor = 0.02 if case.task in ("sr", "inpaint") else 0.03
    sigma = level + hardness * (floor + (1.1 if case.task == "sr" else 0.8) * level - level)
    if case.task == PHYSICS:  # chosen on demosaicing, MRI and CT of training photos, at two or three noise levels
        sigma = level + hardness * (0.017 + 0.2 * level - level)
    # Photon counts are noisy, and their scenes have more faint texture than photos, which a high σ would flatten.
    sigma *= 0.6 if case.photons else 1
    # Where the operator keeps many frequencies weakly (camera shake), too low a ϱ lets their noise through.
    weight = 0.15 + hardness * (0.2 - 0.15 * min(1.0, max(0.0, (case.lost - 0.55) / 0.3)))
    # With no blur at all the final denoising does best alone, so the iterate stays near the measurements.
    weight -= 0.14 * max(0.0, 1 - 5 * hardness)
    weight *= 1.37 if case.photons else 1
    return Defaults(
        sigma, lambda chosen: weight * (level / chosen) ** 2, "fb-c-i", 24 if case.task == "sr" else 14, 1e-4
    )


def _volume(case: Difficulty) -> Defaults:
    """Chosen on drawn specimens under wide-field and confocal PSFs. The start has done most of the data term's work.

    σ follows the error that is left in it, which grows with the noise and with what the PSF loses.
    """
    sigma, weight = min(0.08, 0.085 * (case.noise_level / (1 - case.lost) ** 0.5) ** 0.37), 0.35 * case.noise_level**2
    rules = Defaults(sigma, lambda chosen: weight / chosen**2, "fb-c-i", 4, 1e-5, inertias=(0, 0.4, 0.5, 0.5))
    return replace(rules, min_prox_steps=6, final_share=0.0)


def _hardness(case: Difficulty) -> float:
    """0 when the operator loses nothing, so that the final denoising does all the work; 1 for a real blur or holes.

    That step takes the noise to be even, so it cannot do the work for photon counts.
    """
    return 1.0 if case.task == "inpaint" or case.photons else min(1.0, case.lost / 0.3)


_TUNINGS = {"paper": _paper, "compact": _compact}
