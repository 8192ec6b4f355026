"""Choosing the scale that a picture is restored on, and whether its values count photons."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.extent import occupied
from bpp.estimates.photons import Photons
from bpp.estimates.sampling import Array
from bpp.estimates.stars import find_stars, has_dark_sky, middle_colour, spreads_light, width_of
from bpp.problem.noise.poisson import Counts
from bpp.problem.problem import without_outliers
from bpp.problem.units import Units
from bpp.restoration.settings import BASELINES, Settings
from bpp.runtime.errors import require
from bpp.runtime.storage import in_strips, new_array, thinned

_LEAST_SPAN, _LEAST_SPAN_OF_8_BITS, _MOST_OVERSHOOT = 0.6, 0.25, 0.25
"""A picture that fills its own scale this well stays on it."""
_STRONGEST_NOISE = 0.15
"""The networks were trained up to 0.2."""
_SKY_SPAN, _FAINTEST = (60, 150), 1e-5
"""The sky between stars spans so many deviations of its noise, which is at least this share of the brightest star.

On a wider scale, the prior would take faint structure for noise.
"""
_OUTSHINE = 4
_USUAL_WIDTH, _BRIGHT_STAR = 1.5, 10
"""The standard deviation of a star under an unknown PSF, and the signal-to-noise ratio from which it is left out."""
_SIMULATED_PEAK = 100
"""Photons at white."""


class _Sky(NamedTuple):
    picture: Tensor
    """With NaN at and round the stars."""
    black: float
    white: float


def simulated_counts(settings: Settings, white: float) -> Counts:
    gain = settings.gain or white / _SIMULATED_PEAK
    return Counts(gain, settings.offset or 0.0, settings.read_noise or 0.0).within(0, white)


def calibrate(picture: Tensor, settings: Settings, white: float, rescale: bool, integer: bool, lossy: bool) -> Units:
    """`picture` has NaN where it is missing, and 1 where its file has `white`. Without `rescale` that stays white."""
    rescale &= not (lossy or settings.simulate or settings.linear_light)
    may_count = settings.noise == "poisson" or (settings.may_count_photons and not lossy)
    counts = detector_counts(picture, settings, white) if may_count else None
    if not (counts or rescale):
        return Units()
    values = _sample(without_outliers(picture, settings.noise_model))
    if not len(values):
        return Units()
    low, high = occupied(values)
    fills, sky = not counts and _fills_its_scale(picture, low, high, white, integer), None
    if (counts and (rescale or settings.simulate)) or (
        not (counts or (fills and integer)) and settings.detects_artifacts
    ):
        sky = _between_stars(picture, settings)
    if sky and may_count and not counts:  # a star field is taken with a linear detector, however rough its scene is
        counts = detector_counts(sky.picture, settings, white, surely=True)
    if counts and settings.blur.kernel.size == settings.factor == 1 and not settings.estimates_blur:
        return stabilised_units(picture, counts)
    values, low, high = (_sample(sky.picture), sky.black, sky.white) if sky else (values, low, high)
    if counts:
        low, high = (low, high) if rescale or settings.simulate else (0.0, 1.0)
        deviation = math.sqrt(counts.gain * max(values.mean() - counts.zero, counts.gain))
        span = max(high - low, deviation / _STRONGEST_NOISE)
        return Units(low, span, counts, deviation / span)
    return Units() if (fills and not sky) or high == low else Units(low, high - low)


def _fills_its_scale(picture: Tensor, low: float, high: float, white: float, integer: bool) -> bool:
    """Whether a picture whose values occupy `low` to `high` can stay on its own scale."""
    if integer and white == 255:
        brightest = in_strips(lambda part: part.nan_to_num(low).amax(2, True), picture).max().item()
        return bool(brightest - low >= _LEAST_SPAN_OF_8_BITS)
    inside = low >= -_MOST_OVERSHOOT and high <= 1 + _MOST_OVERSHOOT
    return (integer or white == 1) and inside and high - low >= _LEAST_SPAN


def _between_stars(picture: Tensor, settings: Settings) -> _Sky | None:
    """None unless there are stars that far outshine all else."""
    if settings.nonnegative is False or settings.method in BASELINES or not spreads_light(settings.blur.typical):
        return None
    median = thinned(picture).nanmedian().item()
    filled = in_strips(lambda part: part.float().nan_to_num(median, median, median), picture)
    if not has_dark_sky(filled):
        return None
    noise = max(thinned(filled).diff().abs().nanmedian().item(), _FAINTEST * (filled.max() - filled.min()).item())
    given = settings.blur.kernel.size > 1
    width = width_of(settings.blur.typical) / settings.factor if given else _USUAL_WIDTH
    stars = find_stars(middle_colour(filled), width, lambda brightness: np.full_like(brightness, noise), _BRIGHT_STAR)
    peaks = new_array(picture.shape[1:], bool)
    peaks[*stars.pixels.T] = True
    lit = in_strips(lambda part: ndimage.maximum_filter(part, 2 * stars.radius + 1), peaks, reach=stars.radius)
    lit = torch.from_numpy(lit).to(picture.device)
    between = in_strips(lambda part, near: part.masked_fill(near, torch.nan), picture, lit)
    values = _sample(between)
    if not (stars and len(values)):
        return None
    low, high = occupied(values)
    span = float(np.clip(high - low, *np.multiply(_SKY_SPAN, noise)))
    return _Sky(between, low, low + span) if filled.max().item() - low > _OUTSHINE * max(high - low, span) else None


def detector_counts(picture: Tensor, settings: Settings, white: float, surely: bool = False) -> Counts | None:
    """As they were simulated or given, with estimates for the rest. None if `auto` finds no photon noise.

    `surely` says that it is known to be there, so that it need only be measurable.
    """
    if settings.simulate:
        return simulated_counts(settings, white)
    given = settings.gain, settings.offset, settings.read_noise
    if settings.gain and settings.offset is not None and settings.read_noise is not None:
        return Counts(settings.gain, settings.offset, settings.read_noise).within(0, white)
    photons = Photons(picture)
    if settings.noise == "auto" and not (photons.measurable if surely else photons.is_convincing()):
        return None
    require(photons.measurable, "its photon noise cannot be measured; give gain, offset and read_noise")
    found = photons.counts(*(None if value is None else value / white for value in given)).within(0, 1 / white)
    digits = 3 - math.floor(math.log10(found.gain))  # as they are printed, so that pasting them gives the same picture
    estimates = found.gain, found.offset, found.read_noise
    values = (
        round(estimate, digits) if value is None else value for value, estimate in zip(given, estimates, strict=True)
    )
    return Counts(*values).within(0, white)


def stabilised_units(picture: Tensor, counts: Counts) -> Units:
    """Anscombe's transform makes the noise Gaussian, and restores best where no blur mixes the pixels."""
    units = Units(counts=counts, stabilised=True)
    low, high = occupied(units.inward(torch.from_numpy(_sample(picture))).double().numpy())
    span = max(high - low, 1 / _STRONGEST_NOISE)
    return replace(units, black=low, span=span, level=1 / span)


def _sample(picture: Tensor) -> Array:
    values = picture.flatten()[:: 1 + 2 * (picture.numel() // (2 * 10**6))].cpu().numpy().astype(np.float64)
    return values[np.isfinite(values)]
