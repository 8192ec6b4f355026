"""Deciding what happened to a picture: what the user gave, and estimates for the rest."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp._errors import require
from bpp._storage import in_strips
from bpp.estimates.blur import NO_BLUR
from bpp.estimates.camera import camera_noise, white_equivalent
from bpp.estimates.choice import Candidates
from bpp.estimates.highlights import lamps
from bpp.estimates.light import mixes_light
from bpp.estimates.noise import estimate_noise, shows_jpeg_blocks
from bpp.estimates.overlays import clear_part, is_drawing, overlay
from bpp.estimates.sampling import Plane, spectrum_side
from bpp.estimates.stars import Stars, find_stars, has_dark_sky, spreads_light, star_radius
from bpp.prior.tuning import LOWEST_NOISE
from bpp.problem.kernels import Blur, Kernel
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.model import Noise
from bpp.problem.noise.poisson import Poisson
from bpp.problem.problem import without_outliers
from bpp.problem.units import Units
from bpp.restoration.observation import Observation
from bpp.restoration.plan import Degradation
from bpp.restoration.settings import BASELINES, NO_MASK, Settings

_CAMERA_NOISE = "its noise was taken for a camera's, and not white; if detail is lost, try --noise gaussian"
_TOO_SHARP = "is too sharp for the blur, like a border, a caption or lights that burnt out, and was left as it is"
_PHOTONS = "its noise grows with the brightness, and was taken for photon noise; --noise gaussian turns that off"
_LIGHT = "the shake was undone in linear light, which fits it better; --noise gaussian turns that off"
_STARS = "were given their measured flux; --nonnegative false turns that off"
_NO_BLUR = "no blur was found that fits all of it, so it was only denoised; try --kernel shake, or a size, as in disk:3"


def find_degradation(observation: Observation, settings: Settings) -> tuple[Degradation, Observation]:
    """With the observation in the degradation's units."""
    require(settings.task != "inpaint" or observation.seen is not None, NO_MASK)
    inquiry = _Inquiry(observation, settings)
    blur, level = inquiry.blur() if settings.estimates_blur else settings.blur, inquiry.given_level
    observation = observation.without_blur() if blur.kernel.size == settings.factor == 1 else observation
    units = observation.units
    estimated: list[str] = []
    if units.counts:
        level = units.level
        estimated += [name for name in ("gain", "offset", "read_noise") if getattr(settings, name) is None]
        estimated *= not settings.simulate
    elif level is None:
        level = _as_printed(min(inquiry.level(blur), 0.5), units) / units.span
        estimated.append("noise_level")
    estimated += ["kernel"] * settings.estimates_blur

    clipped = settings.clipped
    if clipped is None:  # without a blur, nothing can ring
        clipped = observation.integer and int(np.count_nonzero(blur.kernel)) > 1
    noise = _noise(settings, units, max(level, LOWEST_NOISE), blur)
    nonnegative = bool(units.counts) if settings.nonnegative is None else settings.nonnegative
    stars = None if units.stabilised else inquiry.stars(blur, noise, nonnegative)
    untouched, linear = inquiry.untouched(blur, clipped, level), inquiry.mixes_light(blur, noise)
    corrections = (*blur.remarks, *filter(None, [observation.mask_remark]))
    degradation = Degradation(
        blur=blur,
        scale=settings.factor,
        circular=settings.boundary == "circular",
        noise=noise,
        noise_level=level if units.counts else float(f"{level * units.span:.12g}"),
        clipped=clipped,
        estimated=tuple(estimated),
        remarks=(*corrections, *inquiry.remarks),
        warnings=(*corrections, *inquiry.warnings),
        untouched=untouched,
        units=units,
        nonnegative=nonnegative,
        stars=stars,
        mixes_light=linear,
    )
    return degradation, observation


def _as_printed(level: float, units: Units) -> float:
    """On the picture's own scale, and rounded, so that pasting it gives the same picture."""
    return round(level * units.span, 4 - min(0, math.floor(math.log10(units.span))))


def _noise(settings: Settings, units: Units, level: float, blur: Blur) -> Noise:
    if not units.counts:
        return settings.noise_model(level)
    if units.stabilised:
        return Gaussian(level)
    counts = units.counts.within(units.black, units.span)
    counts = replace(counts, read_noise=math.hypot(counts.read_noise, blur.error))
    return Poisson(math.hypot(level, blur.error), counts)


class _Inquiry:
    """The estimates for one picture. Each adds to `remarks` what the user should know of it."""

    def __init__(self, observation: Observation, settings: Settings) -> None:
        self._observation, self._settings = observation, settings
        units = observation.units
        self._starry = settings.screens and settings.mask is None and not (observation.integer and units.is_identity)
        self._starry = self._starry and settings.method not in BASELINES and has_dark_sky(observation.measured)
        self._photo = settings.screens and not (units.counts or self._starry)
        self._deblurs_a_photo = self._photo and settings.task == "deblur" and observation.seen is None
        self._marks = overlay(observation.measured) if self._deblurs_a_photo else None
        self._picture = observation.measured[:, *(() if self._marks is None else clear_part(self._marks))]
        level = observation.simulated_level if settings.noise_level is None else settings.noise_level
        self.given_level = units.level if units.counts else level / units.span if isinstance(level, float) else None
        self.remarks = [_PHOTONS] if units.counts and settings.noise == "auto" else []
        self.warnings: list[str] = []
        if observation.hot is not None:
            count = int(in_strips(lambda hot: hot.any(0), observation.hot).count_nonzero())
            self._warn(f"{count} hot or dead pixels were treated as missing; --noise gaussian keeps them")

    def blur(self) -> Blur:
        even = self._observation.without_blur()  # the estimates take the noise to be the same everywhere
        picture, window = even.measured, self._settings.shake_window
        if window is not None:
            side = min(picture.shape[1:])
            require(side >= max(32, 2 * window), f"the picture is too small to find shake in: {side} px a side")
        elif self._drawn:
            self._warn("it looks like a screenshot or a drawing, with no blur; give --kernel if there is some")
            return Blur.named(NO_BLUR)
        blur, marks, inside = Blur.named(NO_BLUR), self._marks, self._picture
        if even.missing is not None:  # small holes are interpolated well enough
            holes = in_strips(lambda missing: missing.any(0).cpu().numpy(), even.missing)
            marks = in_strips(lambda part: ndimage.binary_opening(part, np.ones((3, 3))), holes, reach=2)
            (box,) = ndimage.find_objects(in_strips(np.logical_not, marks).view(np.uint8)) or [np.s_[:0, :0]]
            inside = picture[:, *box]
        if spectrum_side(inside):
            level = even.units.level or (self._white_level(None) if self.given_level is None else self.given_level)
            candidates = Candidates(without_outliers(picture, self._settings.noise_model), marks, level, self._lossy)
            blur = candidates.best() if window is None else candidates.shake(window)
        if blur.kernel.size == 1:
            self._warn(_NO_BLUR)
        else:
            self.remarks.append(_describe(blur))
        return blur

    def level(self, blur: Blur) -> float:
        """It depends on the kernel and not on where that came from, so a saved kernel repeats the picture."""
        settings, sharp = self._settings, blur.kernel.size == 1
        if (sharp or settings.task == "sr") and self._drawn:
            return 0.0
        level = self._white_level(blur.kernel if settings.task == "deblur" else None)
        if (camera := self._camera_level(sharp or settings.task == "sr")) > level:
            self.remarks.append(_CAMERA_NOISE)
            level = camera
        return math.hypot(level, blur.error)

    def stars(self, blur: Blur, noise: Noise, nonnegative: bool) -> Stars | None:
        settings = self._settings
        wanted = settings.nonnegative is not False and (nonnegative or self._starry)
        if not wanted or not noise.has_prox or settings.mask is not None or not spreads_light(blur.kernel):
            return None

        def deviation(brightness: Plane) -> Plane:
            weight = np.broadcast_to(noise.weight(torch.from_numpy(brightness)), brightness.shape)
            return noise.level / np.sqrt(weight)

        if stars := find_stars(self._observation.measured, star_radius(blur.kernel, settings.factor), deviation):
            self.remarks.append(f"its stars or other compact sources ({len(stars)}) {_STARS}")
        return stars or None

    def untouched(self, blur: Blur, clipped: bool, level: float) -> Tensor | None:
        """The parts that no scene under this blur explains."""
        if blur.kernel.size == 1 or not self._deblurs_a_photo:
            return None
        lit = lamps(self._observation.measured, blur.kernel, level) if clipped else None
        if not (masks := [mask for mask in (self._marks, lit) if mask is not None]):
            return None
        mask = in_strips(lambda *parts: np.any(parts, axis=0), *masks)
        self._warn(f"{mask.mean():.2%} of it {_TOO_SHARP}")
        return torch.from_numpy(mask[None]).to(self._picture.device)

    def mixes_light(self, blur: Blur, noise: Noise) -> bool:
        """Only a compressed photo is sure to be gamma-encoded, and only shake is wide enough for that to show."""
        observation = self._observation
        suspect = self._deblurs_a_photo and observation.compression_noise and observation.units.is_identity
        if not (suspect and blur.error and spectrum_side(self._picture)):
            return False
        found = mixes_light(observation.measured, self._marks, blur.kernel, noise)
        self.remarks += [_LIGHT] * found
        return found

    def _warn(self, line: str) -> None:
        self.remarks.append(line)
        self.warnings.append(line)

    def _white_level(self, kernel: Kernel | None) -> float:
        observation, settings = self._observation, self._settings
        noisy, reduced = settings.task == "denoise", settings.factor > 1
        return estimate_noise(
            self._picture, settings.noise_model, kernel, observation.seen, observation.compression_noise, noisy, reduced
        )

    def _camera_level(self, sharp: bool) -> float:
        noisy = self._settings.task == "denoise"
        amplitude = camera_noise(self._picture, self._observation.seen, noisy) if self._photo else 0.0
        # In a blurred JPEG, much of the amplitude is the scene's and the compression's.
        return white_equivalent(amplitude, noisy) if sharp or not self._lossy else amplitude

    @cached_property
    def _lossy(self) -> bool:
        return bool(self._observation.compression_noise) or shows_jpeg_blocks(self._picture)

    @cached_property
    def _drawn(self) -> bool:
        whole = self._observation.seen is None and not self._observation.compression_noise
        return self._photo and whole and is_drawing(self._observation.measured)


def _describe(blur: Blur) -> str:
    kind, _, size = blur.name.partition(":")
    if kind == "shake":
        height, width = np.ptp(np.nonzero(blur.kernel), axis=1) + 1
        return f"found camera shake of {width}×{height} px"
    if kind == "motion":
        return f"found straight camera shake of {size.split(',')[0]} px"
    if kind == "disk":
        return f"found defocus of radius {size} px"
    return f"found Gaussian softness of {' by '.join(size.split(',')[:2])} px"
