"""From a picture to measurements: on their device and scale, simulated if asked, and with what is missing marked."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bpp.estimates.hot_pixels import mend_hot_pixels
from bpp.estimates.mosaic import Sites, interpolated, samples
from bpp.images.picture import Picture
from bpp.operators.base import Operator
from bpp.operators.blur import blur_operator
from bpp.operators.interpolation import fill_holes
from bpp.operators.mask import Mask
from bpp.problem.noise.poisson import Poisson
from bpp.problem.problem import degrade
from bpp.problem.units import Units
from bpp.restoration.calibration import calibrate, simulated_counts, stabilised_units
from bpp.restoration.exclusions import Exclusions, Reason
from bpp.restoration.load_inputs import missing_pixels
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require
from bpp.runtime.processes import ProcessGroup
from bpp.runtime.storage import in_strips, strips
from bpp.runtime.tensors import Region


class Physics(NamedTuple):
    """A user's operator, and the standard deviation of the noise in the user's own units."""

    operator: Operator
    noise_level: float
    gain: float = 1.0
    """What the operator and the measurements have been divided by."""


@dataclass(frozen=True)
class Request:
    """One C×H×W plane or 1×Z×Y×X volume to restore, and what its file says.

    Its floats have white at 1, and NaN where they are missing.
    """

    picture: Tensor
    reference: Tensor | None = None
    name: str = "picture"
    integer: bool = False
    compression_noise: float = 0.0
    data_range: float | None = None
    """The value that stood for white, if the floats were scaled by one."""
    extent: Region | None = None
    """The part of the scene to return, relative to the frame, if it is not the frame itself."""
    rescale: bool = False
    """Whether that white was only a guess, so that the range which the values occupy may replace it."""
    units: Units | None = None
    """If they were decided already, for a whole channel or before an interruption."""
    place: tuple[int, int] = (0, 1)
    """How many planes of its stack come before it, and how many there are."""
    group: ProcessGroup = field(default_factory=ProcessGroup)
    withdrawn: str = ""
    """Why the blur that was found in it must not be used again, if a result has shown that."""
    as_before: bool = False
    """Whether it goes on from a saved state of version 4 or lower, and so must be set up as it was then."""
    neighbours: tuple[Callable[[], Tensor], ...] = ()
    """Each reads one of the planes next to it in time or depth, as `picture` is."""
    mosaic: Sites | None = None
    """C×2×2: where each channel was measured in the first cell of a colour mosaic, if the picture comes from one."""
    physics: Physics | None = None
    """If the user gave the operator. `picture` then holds its measurements, which need not look like the image."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the picture, or of the image that the operator takes."""
        if not self.physics:
            return tuple(self.picture.shape)
        return self.physics.operator.channels or len(self.picture), *self.physics.operator.domain

    @classmethod
    def of(
        cls, picture: Picture, data_range: float | None, reference: Tensor | None = None, name: str = "picture"
    ) -> "Request":
        """`data_range` is the user's white, if there is one."""
        white = data_range or picture.data_range()
        # With a white of the user's own, values at 1 were not clipped by the file.
        integer = picture.pixels.dtype.kind == "u" and not picture.is_counts and white == picture.data_range()
        values = torch.from_numpy(picture.marked_floats(white))
        return cls(values, reference, name, integer, picture.compression_noise, white, rescale=not data_range)

    def channels(self, settings: Settings) -> int:
        """1 for a grey picture that is stored as three equal channels, whose noise is the same in all of them."""
        masks_colours = isinstance(settings.mask, np.ndarray) and settings.mask.ndim > 2
        if self.physics or len(self.picture) == 1 or self.as_before or settings.simulate or masks_colours:
            return self.shape[0]
        if self.mosaic is not None:
            return 3
        parts = (self.picture[:, rows] for rows in strips(self.picture.shape))
        return 1 if all(torch.allclose(part[:2], part[1:], 0, 0, equal_nan=True) for part in parts) else 3

    def sites(self, settings: Settings) -> Sites | None:
        """The `mosaic`, unless the picture is taken as a clean one to degrade, or has no whole cell."""
        return None if settings.simulate or min(self.picture.shape[1:]) < 2 else self.mosaic

    def calibrated(self, settings: Settings, picture: Tensor) -> Units:
        """The units that suit `picture`, which is this one's measurements, or several planes below each other."""
        if settings.mask is not None:
            shape = picture.shape if settings.simulate else self.picture.shape
            seen = seen_pixels(settings.mask, shape, picture.device)[0]
            seen = seen if picture.shape[1] == shape[1] else seen.repeat(1, picture.shape[1] // shape[1], 1)
            picture = in_strips(lambda part, known: part.where(known, torch.nan), picture, seen)
        if (sites := self.sites(settings)) is not None:
            picture = torch.cat([samples(plane, sites) for plane in picture.split(self.picture.shape[1], 1)], dim=1)
        white, lossy = self.data_range or 1.0, bool(self.compression_noise)
        return calibrate(picture, settings, white, self.rescale, self.integer, lossy)


@dataclass(frozen=True)
class Observation:
    """What the plan is made from, in `units`. Simulated measurements are neither rounded nor compressed."""

    measured: Tensor
    """Interpolated where the picture itself is missing, and at hot pixels."""
    reference: Tensor | None
    """On the picture's own scale."""
    data_range: float | None
    integer: bool = False
    compression_noise: float = 0.0
    simulated_level: float | None = None
    excluded: Exclusions = field(default_factory=Exclusions)
    units: Units = field(default_factory=Units)
    limits: tuple[float, float] = (0.0, 1.0)
    """Where a file or a detector would have clipped it."""
    recorded: Tensor | None = None
    """`measured` on the picture's own scale, if it was simulated."""
    mask_remark: str = ""
    withdrawn: str = ""
    """As in the `Request`."""
    noise_shares: Tensor | None = None
    """1×H×W: the share of the noise that is left, if `measured` was averaged with its neighbours."""
    mosaic: Sites | None = None
    """As in the `Request`."""
    as_before: bool = False
    """As in the `Request`."""

    @cached_property
    def seen(self) -> Tensor | None:
        """The pixels that hold a measurement, unless all do."""
        return self.excluded.other_than(Reason.UNSEEN)

    def without_blur(self) -> "Observation":
        """In the units that suit it once it is known to be sharp."""
        if not self.units.counts or self.units.stabilised:
            return self
        picture = self.units.outward(self.measured, torch.float64)
        units = stabilised_units(picture, self.units.counts)
        return replace(self, measured=units.inward(picture).to(self.measured.device), units=units)


def observe(request: Request, settings: Settings, device: torch.device) -> Observation:
    picture, reference, scale = request.picture[: request.channels(settings)], request.reference, settings.factor
    shape = tuple(side // scale if settings.simulate else side for side in picture.shape[1:])
    require(min(shape), f"the picture is too small to be reduced {scale} times")
    seen, mask_remark = (
        (None, "") if settings.mask is None else seen_pixels(settings.mask, (len(picture), *shape), device)
    )
    due = (len(request.picture), shape[0] * scale, shape[1] * scale)
    if reference is not None:
        require(
            reference.shape == due, f"the reference is {_describe(reference.shape)}, and the result {_describe(due)}"
        )
    level = recorded = None
    if settings.simulate:
        clean = picture[:, : due[1], : due[2]].float().to(device)
        level = (
            settings.noise_level if isinstance(settings.noise_level, float) else settings.noise_model.simulated_level
        )
        picture = recorded = simulated(clean, settings, level, seen, request.data_range or 1.0)
        reference = clean if reference is None else reference

    units = request.units or request.calibrated(settings, picture)
    measured = units.inward(picture).to(device)
    excluded = Exclusions().adding(None if seen is None else in_strips(torch.logical_not, seen), Reason.MASKED)
    if not math.isfinite(measured.sum().item()):
        known = in_strips(torch.isfinite, measured)
        measured = fill_holes(measured, known)
        excluded = excluded.adding(in_strips(torch.logical_not, known), Reason.MISSING)
    # A reduced picture has real detail of one pixel, and a few photons make lone peaks.
    mosaic = request.sites(settings)
    if mosaic is not None:
        excluded = excluded.adding(interpolated(measured, mosaic), Reason.OTHER_COLOUR)
    elif settings.detects_artifacts and settings.task in ("deblur", "denoise") and not units.counts:
        measured, hot = mend_hot_pixels(measured, among_detail=request.as_before)
        excluded = excluded.adding(hot, Reason.HOT)
    integer, compression = (False, 0.0) if settings.simulate else (request.integer, request.compression_noise)
    return Observation(
        measured=measured,
        reference=reference,
        data_range=request.data_range,
        integer=integer,
        compression_noise=compression,
        simulated_level=level,
        excluded=excluded,
        units=units,
        limits=clipping_limits(picture, units, request.data_range if integer else None),
        recorded=recorded,
        mask_remark=mask_remark,
        withdrawn=request.withdrawn,
        mosaic=mosaic,
        as_before=request.as_before,
    )


def simulated(clean: Tensor, settings: Settings, level: float, seen: Tensor | None, white: float) -> Tensor:
    """The measurements of a clean picture, which are missing where it is."""
    scale, known = settings.factor, in_strips(torch.isfinite, clean)
    noise = Poisson(level, simulated_counts(settings, white)) if settings.noise == "poisson" else None
    shape = tuple(side // scale for side in clean.shape[1:])
    blur = blur_operator(settings.blur.kernel, shape, scale, settings.boundary == "circular")
    operator = blur if seen is None else Mask(seen) @ blur
    scene = clean if known.all() else fill_holes(clean, known)
    measured = degrade(scene, operator, noise or settings.noise_model(level), settings.seed)
    return in_strips(lambda part, kept: part.where(kept, torch.nan), measured, known[..., ::scale, ::scale])


def clipping_limits(picture: Tensor, units: Units, white: float | None) -> tuple[float, float]:
    """A detector of fewer bits than its file saturates under the file's white. No photons is a count like any other."""
    top = 1.0
    if white and not units.is_identity:
        brightest = max(picture[:, rows].nan_to_num(0).max().item() for rows in strips(picture.shape))
        top = brightest if round(brightest * white) + 1 in (2**10, 2**12, 2**14) else top
    return -math.inf if units.counts else units.of(0), units.of(top)


def seen_pixels(mask: Any, shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, str]:
    """Those that a mask leaves of a picture of this C×H×W shape, with any remark on how the mask was read."""

    def check(own: tuple[int, ...]) -> None:
        own = (1, *own) if len(own) == 2 else own
        fits = own[1:] == shape[1:] and own[0] in (1, shape[0])
        require(fits, f"the mask is {_describe(own)}, and the picture {_describe(shape)}")

    marked, remark = missing_pixels(mask, check)
    missing = torch.from_numpy(marked).to(device).reshape(-1, *shape[1:])
    require(not missing.all(), "the mask is all white, so nothing was seen; white marks the missing pixels")
    return in_strips(torch.logical_not, missing), remark


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) != 3:
        return f"of shape {tuple(shape)}"
    return f"{shape[2]}×{shape[1]} " + {1: "grey", 3: "colour"}.get(shape[0], f"with {shape[0]} channels")
