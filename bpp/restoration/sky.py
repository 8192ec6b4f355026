"""The part of the diagnosis that is about star fields, and about beads under a microscope."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage

from bpp.estimates.mosaic import samples
from bpp.estimates.sampling import Plane
from bpp.estimates.star_psf import psf_from_stars
from bpp.estimates.stars import (
    Deviation,
    Stars,
    find_stars,
    has_dark_sky,
    mend_bad_pixels,
    middle_colour,
    saturated_cores,
    spreads_light,
    width_of,
)
from bpp.operators.kernels import Blur
from bpp.prior.tuning import LOWEST_NOISE
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.model import Noise
from bpp.problem.noise.poisson import Poisson
from bpp.restoration.earlier_stars import EarlierStars, earlier_stars
from bpp.restoration.exclusions import Reason
from bpp.restoration.observation import Observation
from bpp.restoration.settings import BASELINES, Settings
from bpp.runtime.errors import require
from bpp.runtime.storage import in_strips, thinned

_ENOUGH_STARS = 5
"""With fewer, it is not clear that the narrowest sources are points, so the PSF is only made of them if asked for."""
_CLEAR_POINT = 20
"""A picture of counts that has no dark sky gets a layer of points if one stands so many deviations over its noise."""
_FULL_WIDTH = 2.355
"""Of a Gaussian at half its height, in standard deviations."""
_NO_STARS = "kernel stars found no bright star or bead that is isolated, unsaturated and clear of the edges"
_POINTS = "were fitted as points, without the prior; --nonnegative false turns that off"


class Sky:
    """`remark` and `warn` take the lines that the user should see."""

    def __init__(
        self, observation: Observation, settings: Settings, remark: Callable[[str], None], warn: Callable[[str], None]
    ) -> None:
        self._observation, self._settings, self._remark, self._warn = observation, settings, remark, warn

    @cached_property
    def is_plausible(self) -> bool:
        """Whether it may be a star field. A camera's ordinary file is none, since its values are not linear."""
        settings, observation = self._settings, self._observation
        is_plain_file = observation.integer and observation.units.is_identity
        is_open = (settings.detects_artifacts or bool(observation.units.counts)) and settings.method not in BASELINES
        return is_open and not is_plain_file and has_dark_sky(observation.measured)

    def blur(self) -> Blur | None:
        """The PSF of its stars, if that was asked for, or if the choice is open and it has enough of them."""
        settings, observation = self._settings, self._observation
        is_open = settings.shake_window is None and self.is_plausible and not observation.withdrawn
        if not (settings.wants_stars or is_open):
            return None
        picture, units = observation.measured, observation.units
        spoilt = observation.excluded.adding(saturated_cores(picture), Reason.HOT).where(~Reason.OTHER_COLOUR)
        steps = thinned(samples(picture, observation.mosaic)).diff(dim=2).abs()
        level = max(np.sqrt(2) * float(steps.nanmedian().nan_to_num()) / Gaussian.cell_median, LOWEST_NOISE / 10)
        noise = Poisson(units.level, units.counts.within(units.black, units.span)) if units.counts else Gaussian(level)
        spoilt = None if spoilt is None else in_strips(lambda part: part.any(0).cpu().numpy(), spoilt)
        found = psf_from_stars(middle_colour(picture), spoilt, _deviation(noise))
        require(found or not settings.wants_stars, _NO_STARS)
        if not found or (found.stars < _ENOUGH_STARS and not settings.wants_stars):
            return None
        blur = Blur("stars", found.kernel)
        line = f"made the PSF of {found.stars} of its stars, {_FULL_WIDTH * width_of(blur.typical):.1f} px wide"
        self._remark(line + (", with a shape that changes over the frame" if blur.kernel.ndim == 4 else ""))
        return blur

    def sources(
        self, observation: Observation, blur: Blur, noise: Noise, nonnegative: bool
    ) -> tuple[Stars | EarlierStars | None, Observation]:
        """Its compact sources, and the observation with its bad pixels filled in. Saturated stars are no sources."""
        settings, picture = self._settings, observation.measured
        is_suited = blur.kernel.size > 1 and noise.has_prox and settings.mask is None and spreads_light(blur.typical)
        is_sky = self.is_plausible or settings.wants_stars
        if settings.nonnegative is False or settings.method in BASELINES or not is_suited:
            return None, observation
        if observation.as_before and (is_sky or nonnegative):
            return earlier_stars(picture, blur.kernel, settings.factor, _deviation(noise)) or None, observation
        width, narrowest = (width_of(psf) / settings.factor for psf in (blur.typical, blur.sharpest))
        if not (is_sky or (nonnegative and find_stars(middle_colour(picture), width, _deviation(noise), _CLEAR_POINT))):
            return None, observation
        mended, bad = mend_bad_pixels(picture, observation.mosaic, narrowest, _deviation(noise))
        if not (stars := find_stars(middle_colour(mended), width, _deviation(noise))):
            return None, observation
        self._remark(f"its stars or other compact sources ({len(stars)}) {_POINTS}")
        if count := int(bad.count_nonzero()):
            self._warn(f"{count} pixels that no light explains, such as dead ones or cosmic rays, were filled in")
            observation = replace(observation, excluded=observation.excluded.adding(bad, Reason.HOT))
        if (cores := saturated_cores(mended)) is not None:
            self._warn("its brightest stars are saturated, and their cores were left as they are")
            reach = 2 * math.ceil(width)
            near = in_strips(
                lambda part: ndimage.maximum_filter(part.any(0).cpu().numpy(), 2 * reach + 1), cores, reach=reach
            )
            stars = replace(stars, places=stars.places[~near[*stars.pixels.T]])
        return stars, replace(observation, measured=mended)


def _deviation(noise: Noise) -> Deviation:
    def deviation(brightness: Plane) -> Plane:
        return noise.level / np.sqrt(np.broadcast_to(noise.weight(torch.from_numpy(brightness)), brightness.shape))

    return deviation
