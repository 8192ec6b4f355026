"""All that was decided for one picture."""

import math
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from bpp.estimates.stars import Stars
from bpp.operators.base import Operator
from bpp.operators.blur import blur_operator
from bpp.operators.convolution import Convolution
from bpp.operators.field import Placement
from bpp.operators.kernels import Blur
from bpp.operators.mask import Mask
from bpp.problem.noise.model import Noise
from bpp.problem.noise.poisson import Poisson
from bpp.problem.problem import Problem
from bpp.problem.units import Units
from bpp.restoration.corrections import Correction, KeptAsMeasured, LinearLight, PartlyUndone, WholeHighlights
from bpp.restoration.earlier_stars import EarlierPointSources, EarlierStars
from bpp.restoration.exclusions import Exclusions, Reason
from bpp.restoration.observation import Observation
from bpp.restoration.point_sources import PointSources
from bpp.restoration.settings import Settings
from bpp.runtime.storage import in_strips
from bpp.runtime.tensors import Region
from bpp.solver.settings import Constants, SolverSettings

_FREE_TO_CHANGE = (
    "max_sweeps",
    "tol",
    "rest",
    "stop",
    "final_denoise",
    "max_memory",
    "device",
    "precision",
    "estimated",
    "remarks",
    "warnings",
)


@dataclass(frozen=True)
class Degradation:
    """What is taken to have happened to the picture."""

    blur: Blur
    scale: int
    circular: bool
    noise: Noise
    noise_level: float
    """As given or estimated. `noise` has it raised to the lowest level that the prior is tuned for."""
    clipped: bool
    estimated: tuple[str, ...]
    """The names of the settings whose values were estimated."""
    remarks: tuple[str, ...]
    """What the user should know of the estimates."""
    warnings: tuple[str, ...] = ()
    """Those of the remarks that say that something was corrected, left out or not done."""
    units: Units = field(default_factory=Units)
    """`noise` is on their working scale, and `noise_level` on the picture's own."""
    nonnegative: bool = False
    stars: Stars | EarlierStars | None = field(default=None, repr=False, compare=False)
    """If the scene has a second layer, of points."""
    linear_light: bool = False
    """Whether the blur came before the camera's gamma."""
    operator: Operator | None = field(default=None, repr=False, compare=False)
    """If the user gave one. `blur` and `scale` then do nothing."""
    placement: Placement | None = None
    """If only a part of the picture is restored, since a field of kernels describes all of it."""
    background: float = 0.0
    """The even light that a volume's scene lies above, on the working scale."""

    @property
    def darkest(self) -> float:
        """The least value of the result, on the picture's own scale."""
        if not self.nonnegative:
            return -math.inf
        return (self.units.counts.offset if self.units.counts else 0.0) + self.background * self.units.span

    def problem(self, observation: Observation) -> Problem:
        """Before any of the `corrections`."""
        measured, floor = observation.measured, None
        operator = self.operator or self._blur_for(observation)
        # Without a blur, an interpolated pixel misleads no other.
        unfitted = Reason.UNSEEN | Reason.TOO_SHARP | Reason.OTHER_COLOUR
        unfitted |= Reason.HOT if self.blur.kernel.size > 1 else 0
        if (seen := observation.excluded.other_than(unfitted)) is not None:
            is_interpolated = observation.mosaic is not None and Reason.MASKED not in observation.excluded
            operator = Mask(seen, is_interpolated) @ operator
        if isinstance(self.noise, Poisson):
            measured = in_strips(partial(Tensor.clamp, min=self.noise.lowest), measured)
        problem = Problem(
            operator, measured, self.noise, self.clipped, observation.limits, is_volume=measured.ndim == 4
        )
        # Anscombe's route is all in the final denoising, which would be biased if it saw noise cut off below.
        if self.nonnegative and not self.units.stabilised:
            floor = measured.new_full((), self.units.of(self.darkest)).expand(problem.shape)
        return replace(problem, floor=floor, background=self.background)

    def corrections(self, observation: Observation) -> list[Correction]:
        """In the order in which they change the problem."""
        corrections: list[Correction] = []
        if (too_sharp := observation.excluded.where(Reason.TOO_SHARP)) is not None:
            corrections.append(KeptAsMeasured(too_sharp))
        # JPEG's specks ring along a shake's trail, and hardly at all under a compact blur.
        if self.clipped and observation.compression_noise and self.blur.is_found_shake:
            corrections.append(WholeHighlights())
        if self.linear_light:
            corrections.append(LinearLight())
        if self.blur.amount < 1:
            corrections.append(PartlyUndone(self._blur_for(observation), self.blur.amount))
        if isinstance(self.stars, EarlierStars):
            corrections.append(EarlierPointSources(self.stars, self.blur.kernel, self.scale))
        elif self.stars:
            corrections.append(PointSources(self.stars, self._blur_for(observation)))
        return corrections

    def _blur_for(self, observation: Observation) -> Convolution:
        return blur_operator(self.blur.kernel, observation.measured.shape, self.scale, self.circular, self.placement)


@dataclass(frozen=True)
class Schedule:
    """The prior's strength and the method's course. `prior.tuning.Defaults` explains the values."""

    method: str
    sigma: float
    rho: float
    steplength: float
    alpha_unit: float
    """The unit of `alpha_min` and `alpha_max`."""
    inertias: tuple[float, ...]
    prox_start: float
    variation_start: float
    max_sweeps: int
    tol: float
    rest: float
    tau: float
    min_prox_steps: int
    final_denoise: bool
    final_share: float


@dataclass(frozen=True)
class Layout:
    blocks: tuple[int, ...]
    halo: int
    max_memory: int
    device: str


class RegionOfInterest(NamedTuple):
    """How the problem lies in the picture. By default it is all of it."""

    kept: Region = slice(None), slice(None)
    """The part of the problem's frame that is the result."""
    covered: Region = slice(None), slice(None)
    """The same part, among the measurements."""
    corner: tuple[int, int] = 0, 0
    """Of its canvas, in the whole picture's."""
    whole: Problem | None = None
    """The whole picture's problem, if the start must be cut from that one's."""
    leeway: float = 1.0
    """The factor on `tol` with which it stops when the whole picture would."""


class Originals(NamedTuple):
    """What the result still needs of the `Observation`. The rest of that is freed, or lives on in the problem."""

    reference: Tensor | None
    recorded: Tensor | None
    excluded: Exclusions
    data_range: float | None
    noise_shares: Tensor | None


@dataclass(frozen=True)
class Plan:
    """`settings` is what the user said. Wherever that left a choice, the other fields hold it."""

    settings: Settings
    task: str
    """That of the settings, except that deblurring with no blur is denoising."""
    degradation: Degradation
    schedule: Schedule
    layout: Layout
    problem: Problem = field(repr=False, compare=False)
    originals: Originals = field(repr=False, compare=False)
    corrections: list[Correction] = field(repr=False, compare=False)
    region: RegionOfInterest = field(default_factory=RegionOfInterest, repr=False, compare=False)
    wraps: bool = False
    """Whether the prior sees beyond each edge what lies at the opposite one."""

    def solver_settings(self) -> SolverSettings:
        settings, schedule, scheduled = (
            self.settings,
            self.schedule,
            ("alpha_min", "alpha_max", "tau", "min_prox_steps"),
        )
        return SolverSettings(
            alpha_min=settings.alpha_min * schedule.alpha_unit,
            alpha_max=settings.alpha_max * schedule.alpha_unit,
            method=schedule.method,
            steplength=schedule.steplength,
            max_sweeps=schedule.max_sweeps,
            tol=schedule.tol * self.region.leeway,
            rest=schedule.rest,
            inertias=schedule.inertias,
            tau=schedule.tau,
            min_prox_steps=schedule.min_prox_steps,
            **{item.name: getattr(settings, item.name) for item in fields(Constants) if item.name not in scheduled},
        )

    def record(self) -> dict[str, Any]:
        """Flat, and as JSON can hold it: `Result.settings`, and the report's `settings`."""
        degradation, mask, white = self.degradation, self.settings.mask, self.originals.data_range
        values = {
            item.name: getattr(part, item.name)
            for part in (self.settings, self.schedule, self.layout)
            for item in fields(part)
        }
        values |= {
            "kernel": None if degradation.operator else degradation.blur.name,
            "weights": self.settings.weights if isinstance(self.settings.weights, str) else "network",
            "scale": degradation.scale,
            "mask": mask if mask is None or isinstance(mask, str) else "array",
            "noise_level": degradation.noise_level,
            "clipped": degradation.clipped,
            "linear_light": degradation.linear_light,
            "amount": degradation.blur.amount,
            "estimated": degradation.estimated,
            "remarks": degradation.remarks,
            "warnings": degradation.warnings,
            "noise": "poisson" if degradation.units.counts else self.settings.noise_name,
            "nonnegative": degradation.nonnegative,
        }
        if counts := degradation.units.counts:
            in_file = asdict(counts.within(0, 1 / (white or 1.0)))
            values |= {name: float(f"{value:.12g}") for name, value in in_file.items() if values[name] is None}
        values |= {} if white is None else {"data_range": white}
        return {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}

    def identity(self) -> dict[str, Any]:
        """What must be the same for an interrupted run to go on: all but when to stop and where to compute."""
        return {key: value for key, value in self.record().items() if key not in _FREE_TO_CHANGE}
