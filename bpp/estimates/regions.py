"""Looking at each part of the frame: whether one kernel suits them all, or a lens's softness does.

The numbers here were chosen on simulated photos of the training and validation scenes: with one blur, with a lens's,
and with a shallow depth of field.
"""

import math
from functools import cache
from itertools import product

import numpy as np

from bpp.estimates.blur import Spectrum
from bpp.estimates.crop import Crop, Survey
from bpp.estimates.judge import Judge
from bpp.estimates.judge_network import PATCH, SMALLEST
from bpp.operators.kernels import Blur, Kernel, gaussian, lens_widths, named_kernel, normalised, spreads
from bpp.prior.tuning import LOWEST_NOISE

_JUDGED_PARTS, _MEASURED_PARTS = 4, 6
"""Along each side. A spectrum costs a tenth of the judge's opinion."""
_UNLIKELY, _HARM = 0.1, -1.5
"""A kernel harms a sharper part if it has less than this chance to help there, and promises less than this gain."""
_WIDTHS = np.linspace(0.4, 3.4, 31)
"""Those that a lens may have. A softer corner is a background that is out of focus."""
_SHAPES = (0.25, 0.37, 0.5)
"""The share of its growth that a lens's blur has halfway to a corner."""
_SOFTER_SCENE = 0.4
"""The weight of a part that is softer than the lens makes it. One that is sharper has the rest, since it would ring."""
_CAP = 0.15
"""The most that a part of the scene which is soft by itself can count against a lens. A sharp one counts twice that."""
_MOST_MISFIT, _MOST_OF_EVEN = 0.12, 0.85
"""What a lens may leave of the widths' logarithms, and as a share of what one width leaves."""
_SHARP = 1.1
"""Up to this width, the simulated camera counts a lens as sharp."""
_PLAIN = 1.5
"""A part that is so many times softer than the lens makes it, as a plain ground is, says nothing of the lens."""


class Regions:
    """The sharpest square in each part of a frame. A small frame has fewer parts, which overlap."""

    def __init__(self, survey: Survey, noise_level: float) -> None:
        self._survey, self._noise_level, self._shape = survey, noise_level, survey.grey.shape
        side = int(np.clip(min(self._shape) // _JUDGED_PARTS, SMALLEST, 2 * PATCH))
        count = min(_JUDGED_PARTS, math.ceil(min(self._shape) / side))
        self._crops = self._parts(side, count) if count > 1 else []
        self._judge = cache(lambda index: Judge(self._crops[index], noise_level))

    def is_harmed_by(self, kernel: Kernel) -> bool:
        """Whether some part is clearly sharper than this kernel allows, as a subject before a soft ground is."""
        opinions = (self._judge(index).of_kernel(kernel) for index in range(len(self._crops)))
        spread = spreads(kernel)[1]
        return any(one.spread < spread and one.helps < _UNLIKELY and one.gain < _HARM for one in opinions)

    def lens(self, rival: Kernel) -> Blur | None:
        """The softness that grows smoothly towards the corners, if it fits and the judge prefers it to `rival`."""
        if min(self._shape) < _JUDGED_PARTS * SMALLEST or not self._crops or not (stds := self._fitted_lens()):
            return None
        lead = 0.0
        for index, crop in enumerate(self._crops):
            judge, std = self._judge(index), float(lens_widths(stds, self._distance(crop)))
            # The judge has learned that a sharp photo has nothing to gain, so it is not asked of a slight softness.
            if std > _SHARP:
                if judge.of_image.spread > _PLAIN * std:
                    continue
                lead += judge.of_kernel(normalised(gaussian(std))).gain
            lead -= judge.of_kernel(rival).gain if rival.size > 1 else 0
        name = "lens:{:.2f},{:.2f},{:.2f},{:.2f}".format(*stds, self._shape[1] / self._shape[0])
        return Blur(name, named_kernel(name), LOWEST_NOISE) if lead > 0 else None

    def _fitted_lens(self) -> tuple[float, ...] | None:
        """Its widths in the middle, halfway and in a corner, from the Gaussians that fit the parts' spectra."""
        if len(crops := self._parts(SMALLEST, _MEASURED_PARTS)) < _MEASURED_PARTS**2 / 2:
            return None
        measured = np.array([Spectrum(crop, self._noise_level).round_width for crop in crops])
        models = np.array([(a, a + (b - a) * s, b) for a, b, s in product(_WIDTHS, _WIDTHS, _SHAPES) if b >= a])
        widths = lens_widths(models.T, [[self._distance(crop)] for crop in crops]).T
        errors = np.log((measured + _WIDTHS[0]) / (widths + _WIDTHS[0]))
        errors = np.maximum((_SOFTER_SCENE * errors).clip(max=_CAP), ((_SOFTER_SCENE - 1) * errors).clip(max=2 * _CAP))
        misfits = np.average(errors, axis=1, weights=[crop.contrast for crop in crops])
        best, even = models[misfits.argmin()], misfits[models[:, 0] == models[:, 2]].min()
        fits = misfits.min() < min(_MOST_MISFIT, _MOST_OF_EVEN * even)
        return tuple(best.tolist()) if fits and 1.5 * best[0] < best[2] < _WIDTHS[-1] else None

    def _parts(self, side: int, count: int) -> list[Crop]:
        crops = (self._survey.sharpest_of_part(side, place, count) for place in product(range(count), repeat=2))
        shown = (crop for crop in crops if crop.contrast > LOWEST_NOISE and crop.usable.mean() > 1 / 2)
        return [crop for crop in shown if min(crop.grey.shape) == side]

    def _distance(self, crop: Crop) -> float:
        """From the frame's middle, where a corner is at 1."""
        away = (part.start + part.stop - side for part, side in zip(crop.region, self._shape, strict=True))
        return math.hypot(*away) / math.hypot(*self._shape)
