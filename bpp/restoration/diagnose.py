"""Deciding what happened to a picture: what the user gave, and estimates for the rest."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.blur import NO_BLUR
from bpp.estimates.choice import Candidates, mixes_light
from bpp.estimates.chooser import fills_its_window
from bpp.estimates.highlights import lamps
from bpp.estimates.mosaic import mosaic_noise, samples
from bpp.estimates.noise import NoiseReading, read_noise
from bpp.estimates.overlays import overlay
from bpp.estimates.sampling import spectrum_side
from bpp.operators.interpolation import fill_holes
from bpp.operators.kernels import Blur
from bpp.prior.tuning import LOWEST_NOISE
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.model import Noise
from bpp.problem.noise.poisson import Poisson
from bpp.problem.problem import without_outliers
from bpp.problem.units import Units
from bpp.restoration.exclusions import Reason
from bpp.restoration.ignored import ignored_options
from bpp.restoration.observation import Observation
from bpp.restoration.plan import Degradation
from bpp.restoration.settings import NO_MASK, Settings
from bpp.restoration.sky import Sky
from bpp.runtime.errors import require
from bpp.runtime.storage import in_strips

_CAMERA_NOISE = "its noise is not white, and was removed at its real strength; if detail is lost, try --noise gaussian"
_MAYBE_TEXTURE = "what looks like noise may be texture, so little was removed; if it is noise, try --task denoise"
_UNMEASURED = "too few of its pixels lie together to measure the noise, so {} was assumed; give --noise-level"
_MAYBE_CLEAN, _CLEAN = 0.05, 0.5
"""From the first probability a sharp picture may have no noise, and from the second it is taken to have none."""
_HARMLESS_LEVEL = 0.011
"""Denoising at up to this level leaves a clean picture within 42 dB of itself."""
_ASSUMED_LEVEL = 0.02
"""That of a fairly noisy photo. Under a blur, too low a level does far more harm than too high a one."""
_CUT_OFF = (
    "the shake fills the {} px that it was looked for in, and may be longer; try a larger size in --kernel shake:SIZE"
)
_DOUBTFUL = "the blur that was found is uncertain; compare with the input, and if it is worse, try --task denoise"
_PARTLY = "{:.0%} of the blur was undone, which is safer with this kernel; --amount 1 undoes all of it"
_TOO_SHARP = "is too sharp for the blur, like a border, a caption or lights that burnt out, and was left as it is"
_PHOTONS = "its noise grows with the brightness, and was taken for photon noise; --noise gaussian turns that off"
_LIGHT = "the blur was undone in linear light, which fits it better; --linear-light false turns that off"
_NO_BLUR = "no blur was found that fits all of it"


def diagnose(observation: Observation, settings: Settings) -> tuple[Degradation, Observation]:
    """With the observation in the degradation's units."""
    require(settings.task != "inpaint" or observation.seen is not None, NO_MASK)
    inquiry = _Inquiry(observation, settings)
    blur, level = inquiry.blur() if settings.estimates_blur else settings.blur, inquiry.given_level
    deblurs = settings.task == "deblur" and blur.kernel.size > 1
    blur = replace(blur, amount=(settings.amount or blur.amount) if deblurs else 1.0)
    observation = observation.without_blur() if blur.kernel.size == settings.factor == 1 else observation
    units = observation.units
    estimated: list[str] = []
    if units.counts:
        level = units.level
        if not settings.simulate:
            estimated += [name for name in ("gain", "offset", "read_noise") if getattr(settings, name) is None]
    elif level is None:
        level = _as_printed(min(inquiry.level(blur), 0.5), units) / units.span
        estimated.append("noise_level")
    if settings.estimates_blur:
        estimated.append("kernel")
        if blur.kernel.size == 1:
            inquiry.explain_no_blur(level)
    if blur.amount < 1 and settings.amount is None:
        estimated.append("amount")
        inquiry.remarks.append(_PARTLY.format(blur.amount))

    clipped = settings.clipped
    if clipped is None:  # without a blur, nothing can ring
        clipped = observation.integer and int(np.count_nonzero(blur.kernel)) > 1
    noise = _noise(settings, units, max(level, LOWEST_NOISE), blur)
    nonnegative = bool(units.counts) if settings.nonnegative is None else settings.nonnegative
    stars, observation = inquiry.sky.sources(observation, blur, noise, nonnegative)
    excluded = observation.excluded.adding(inquiry.too_sharp(blur, clipped, level), Reason.TOO_SHARP)
    found_light = settings.linear_light is None and inquiry.mixes_light(blur)
    if found_light:
        estimated.append("linear_light")
    of_inputs = (*blur.remarks, *filter(None, [observation.mask_remark]), *ignored_options(settings))
    degradation = Degradation(
        blur=blur,
        scale=settings.factor,
        circular=settings.boundary == "circular",
        noise=noise,
        noise_level=level if units.counts else float(f"{level * units.span:.12g}"),
        clipped=clipped,
        estimated=tuple(estimated),
        remarks=(*of_inputs, *inquiry.remarks),
        warnings=(*of_inputs, *inquiry.warnings),
        units=units,
        nonnegative=nonnegative,
        stars=stars,
        linear_light=found_light or bool(settings.linear_light),
    )
    return degradation, replace(observation, excluded=excluded)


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
        self.remarks = [_PHOTONS] if units.counts and settings.noise == "auto" else []
        self.warnings: list[str] = []
        self.sky = Sky(observation, settings, self.remarks.append, self._warn)
        self._photo = settings.detects_artifacts and not (units.counts or self.sky.is_plausible)
        self._deblurs_a_photo = self._photo and settings.task == "deblur" and observation.seen is None
        self._marks = overlay(observation.measured) if self._deblurs_a_photo else None
        self._picture = observation.measured
        level = observation.simulated_level if settings.noise_level is None else settings.noise_level
        self.given_level = units.level if units.counts else level / units.span if isinstance(level, float) else None
        if (hot := observation.excluded.where(Reason.HOT)) is not None:
            count = int(in_strips(lambda part: part.any(0), hot).count_nonzero())
            self._warn(f"{count} hot or dead pixels were treated as missing; --noise gaussian keeps them")

    def blur(self) -> Blur:
        if blur := self.sky.blur():
            return blur
        even = self._observation.without_blur()  # the estimates take the noise to be the same everywhere
        picture, window, marks = even.measured, self._settings.shake_window, self._marks
        if window is not None:
            side = min(picture.shape[1:])
            require(side >= max(32, 2 * window), f"the picture is too small to find shake in: {side} px a side")
        if even.seen is not None:  # small holes are interpolated well enough
            picture = fill_holes(picture, even.seen) if Reason.MASKED in even.excluded else picture
            holes = in_strips(lambda seen: ~seen.all(0).cpu().numpy(), even.seen)
            marks = in_strips(lambda part: ndimage.binary_opening(part, np.ones((3, 3))), holes, reach=2)
        box = np.s_[:, :]
        if marks is not None:
            (box,) = ndimage.find_objects(in_strips(np.logical_not, marks).view(np.uint8)) or [np.s_[:0, :0]]
        if even.withdrawn or not spectrum_side(picture[:, *box]):
            return Blur.named(NO_BLUR)
        known = even.units.level or self.given_level
        reading = self._reading if known is None else NoiseReading.white(known)
        level = (reading or NoiseReading.white(_ASSUMED_LEVEL)).grey_level(len(picture))
        candidates = Candidates(without_outliers(picture, self._settings.noise_model), marks, level)
        blur = candidates.best() if window is None else candidates.shake(window)
        is_doubtful = blur is candidates.doubtful
        if even.units.counts and not blur.is_found_shake:  # no option could repeat an error that counts as read noise
            blur = replace(blur, error=0.0)
        if blur.kernel.size > 1:
            self.remarks.append(_describe(blur))
            if fills_its_window(blur):
                self._warn(_CUT_OFF.format(blur.name.partition(":")[2]))
            elif is_doubtful:
                self._warn(_DOUBTFUL)
        return blur

    def explain_no_blur(self, level: float) -> None:
        settings = self._settings
        whole = not self._observation.excluded.reasons and not settings.nonnegative
        unchanged = level == 0 and whole and settings.detects_artifacts and settings.sigma is None
        done = "nothing was changed" if unchanged else "it was only denoised"
        advice = "try --kernel shake, or a size" if settings.shake_window is None else "try a size"
        self._warn(f"{self._observation.withdrawn or _NO_BLUR}, so {done}; {advice}, as in --kernel disk:3")

    def level(self, blur: Blur) -> float:
        """It depends on the kernel and not on where that came from, so a saved kernel repeats the picture."""
        settings, reading = self._settings, self._reading
        blurred = blur.kernel.size > 1 and settings.task == "deblur"
        if reading is None:
            self._warn(_UNMEASURED.format("some" if blurred else "none"))
            return _ASSUMED_LEVEL if blurred else 0.0
        level = reading.for_denoiser if self._photo else reading.deviation
        level = reading.amplified(blur.typical) if blurred else level
        said_to_be_noisy = settings.task == "denoise" or settings.simulate
        in_doubt = reading.clean > _MAYBE_CLEAN and not said_to_be_noisy
        if not blurred and (level < LOWEST_NOISE or (in_doubt and reading.clean > _CLEAN)):
            level = 0.0
        elif not blurred and in_doubt and level > _HARMLESS_LEVEL:
            level = _HARMLESS_LEVEL
            self.remarks.append(_MAYBE_TEXTURE)
        if blur.kernel.size > 1:  # undoing it amplifies the errors of compression too, even where they do not show
            level = max(level, self._observation.compression_noise)
        if not blurred and self._photo and level > 2 * LOWEST_NOISE and not reading.is_white and not in_doubt:
            self.remarks.append(_CAMERA_NOISE)
        return math.hypot(level, blur.error)

    def too_sharp(self, blur: Blur, clipped: bool, level: float) -> Tensor | None:
        """The parts that no scene under this blur explains."""
        if blur.kernel.size == 1 or not self._deblurs_a_photo:
            return None
        lit = lamps(self._observation.measured, blur.sharpest, level) if clipped else None
        if not (masks := [mask for mask in (self._marks, lit) if mask is not None]):
            return None
        mask = in_strips(lambda *parts: np.any(parts, axis=0), *masks)
        self._warn(f"{mask.mean():.2%} of it {_TOO_SHARP}")
        return torch.from_numpy(mask[None]).to(self._picture.device)

    def mixes_light(self, blur: Blur) -> bool:
        """It is only asked of a kernel that is an estimate. Under an exact one, a wrong answer would cost too much."""
        suspect = self._deblurs_a_photo and blur.error and blur.kernel.ndim == 2 and self._observation.units.is_identity
        if not (suspect and spectrum_side(self._picture) and self._reading):
            return False
        found = mixes_light(self._picture, self._marks, blur.kernel, self._reading.grey_level(len(self._picture)))
        if found:
            self.remarks.append(_LIGHT)
        return found

    def _warn(self, line: str) -> None:
        self.remarks.append(line)
        self.warnings.append(line)

    @cached_property
    def _reading(self) -> NoiseReading | None:
        if (mosaic := self._observation.mosaic) is not None and len(mosaic) == 3:
            level = mosaic_noise(self._picture, mosaic)
            return None if level is None else NoiseReading.white(level)
        seen = self._observation.seen
        return read_noise(samples(self._picture, mosaic), self._settings.noise_model, seen if mosaic is None else None)


def _describe(blur: Blur) -> str:
    kind, _, size = blur.name.partition(":")
    if kind == "shake":
        height, width = np.ptp(np.nonzero(blur.kernel), axis=1) + 1
        return f"found camera shake of {width}×{height} px"
    if kind == "motion":
        return f"found straight camera shake of {size.split(',')[0]} px"
    if kind == "lens":
        return "found softness that grows from {0} px in the middle to {2} px in the corners".format(*size.split(","))
    if kind == "disk":
        return f"found defocus of radius {size} px"
    return f"found Gaussian softness of {' by '.join(size.split(',')[:2])} px"
