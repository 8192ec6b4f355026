"""Choosing the scale that a picture is restored on, and whether its values count photons."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bpp.estimates.extent import occupied
from bpp.estimates.photons import Photons
from bpp.estimates.sampling import Array
from bpp.estimates.stars import find_stars, has_dark_sky, spreads_light, star_radius
from bpp.problem.noise.poisson import Counts
from bpp.problem.problem import without_outliers
from bpp.problem.units import Units
from bpp.restoration.settings import BASELINES, Settings
from bpp.runtime.errors import require
from bpp.runtime.storage import in_strips, thinned

_LEAST_SPAN, _LEAST_SPAN_OF_8_BITS, _MOST_OVERSHOOT = 0.6, 0.25, 0.25
"""A picture that fills its own scale this well stays on it."""
_STRONGEST_NOISE = 0.15
"""The networks were trained up to 0.2."""
_LEAST_DEVIATIONS, _FAINTEST = 60, 1e-5
"""An empty sky spans this many deviations of its noise, which is at least this share of the brightest star."""
_SIMULATED_PEAK = 100
"""Photons at white."""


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
    if counts and settings.blur.kernel.size == settings.factor == 1 and not settings.estimates_blur:
        return stabilised_units(picture, counts)
    low, high = occupied(values)
    if counts:
        if not (rescale or settings.simulate):
            low, high = 0.0, 1.0
        elif sky := _between_stars(picture, settings, high - low):
            values, low, high = sky
        deviation = math.sqrt(counts.gain * max(values.mean() - counts.zero, counts.gain))
        span = max(high - low, deviation / _STRONGEST_NOISE)
        return Units(low, span, counts, deviation / span)
    if integer and white == 255:
        fills = (
            in_strips(lambda part: part.nan_to_num(low).amax(2, True), picture).max().item() - low
            >= _LEAST_SPAN_OF_8_BITS
        )
    else:
        inside = low >= -_MOST_OVERSHOOT and high <= 1 + _MOST_OVERSHOOT
        fills = (integer or white == 1) and inside and high - low >= _LEAST_SPAN
    if (
        not (fills and integer)
        and settings.detects_artifacts
        and (sky := _between_stars(picture, settings, high - low))
    ):
        fills, (_, low, high) = False, sky
    return Units() if fills or high == low else Units(low, high - low)


def _between_stars(picture: Tensor, settings: Settings, span: float) -> tuple[Array, float, float] | None:
    """The values there, with their black and white, if stars take up most of the `span`."""
    if settings.nonnegative is False or settings.method in BASELINES or not spreads_light(settings.blur.kernel):
        return None
    median = thinned(picture).nanmedian().item()
    filled = in_strips(lambda part: part.float().nan_to_num(median, median, median), picture)
    if not has_dark_sky(filled):
        return None
    noise = max(thinned(filled).diff().abs().nanmedian().item(), _FAINTEST * (filled.max() - filled.min()).item())
    radius = 8 if settings.estimates_blur else star_radius(settings.blur.kernel, settings.factor)
    stars = find_stars(filled, radius, lambda brightness: np.full_like(brightness, noise))
    values = _sample(in_strips(lambda part, lit: part.where(lit == 0, torch.nan), picture, stars.painted(picture, 1.0)))
    if not (stars and len(values)):
        return None
    low, high = occupied(values)
    high = max(high, low + _LEAST_DEVIATIONS * noise)
    return (values, low, high) if 4 * (high - low) < span else None


def detector_counts(picture: Tensor, settings: Settings, white: float) -> Counts | None:
    """As they were simulated or given, with estimates for the rest. None if `auto` finds no photon noise."""
    if settings.simulate:
        return simulated_counts(settings, white)
    given = settings.gain, settings.offset, settings.read_noise
    if settings.gain and settings.offset is not None and settings.read_noise is not None:
        return Counts(settings.gain, settings.offset, settings.read_noise).within(0, white)
    photons = Photons(picture)
    if settings.noise == "auto" and not photons.is_convincing():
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
