"""Choosing among no blur, Gaussian softness, defocus and shake.

There are two witnesses. The spectrum takes a scene's grain for blur, and the judge favours wide blurs on soft scenes.
They seldom err together, so a kernel must satisfy both.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from torch import Tensor

from bpp.estimates.blur import NO_BLUR, Fit, Spectrum
from bpp.estimates.crop import Survey
from bpp.estimates.judge import Judge
from bpp.estimates.sampling import Array, Mask
from bpp.estimates.shake import LENIENT, STRICT, find_shake
from bpp.problem.kernels import Blur, Kernel, named_kernel

_WINDOWS = (31, 63, 111)
_JUDGED_SIDE, _SMALL_SIDE, _SHARPEST_SIDE = 768, 512, 128
_LEAST_GAIN, _GAIN_LEAD = 0.02, 1.12
"""What a free-form kernel must gain, and by what factor it must lead a softness, which it always fits as well."""
_SHAKE_LEAD, _SLANT_LEAD, _DISK_LEAD = 1.2, 1.35, 1.25
"""The factors by which each must fit the spectrum better than a simpler blur."""
_MOST_LOSS = 0.02
"""What a kernel may lose on the picture's sharpest part. More, and that part would ring."""
_LEAST_SPREAD = 1.5
"""A free-form kernel with a lower standard deviation, in pixels, is the softness that any lens has."""
_MILD = 0.7, 1.0
"""Standard deviations that are worth undoing, but that the spectrum underrates, as they barely reach its noise."""
_WIDEST_DISK = 12.0
_SHAKE_ERROR = 0.006


class Candidates:
    """The blurs that one picture may have. It must be 32 px a side or more."""

    def __init__(self, picture: Tensor, usable: Mask, noise_level: float, lossy: bool) -> None:
        # Most of a JPEG's level stands for detail that was lost, and not for anything that was added.
        self._spectrum = Spectrum(picture, noise_level / 4 if lossy else noise_level, usable, lossy)
        self._grey_level = noise_level / (4 if lossy else math.sqrt(len(picture)))
        self._survey = Survey(picture.mean(0).float().cpu().numpy(), usable)
        self._judge = Judge(self._survey.richest(_JUDGED_SIDE), self._grey_level)

    def best(self) -> Blur:
        """The simplest that is convincing, which may be no blur."""
        round_ = self._round()
        named = self._slanted(self._defocus(round_))
        blur = Blur.named(named.name)
        narrowest, widest = _spreads(blur.kernel)
        rival = named if widest < 3 * narrowest else round_  # a thin Gaussian is itself a sign of shake
        widths = np.linspace(0.6, max(1.0, 1.6 * round_.size), 5)
        rival_gain = max(map(self._gain, [rival.name, *(f"gaussian:{std}" for std in widths)]))

        def convincing(penalty: float) -> list[Blur]:
            return [shake for shake in self._shakes(penalty) if self._convinces(shake, rival_gain, rival.misfit)]

        # Shake is slow to find, and a picture that has any also gains from a smear in some direction.
        suspect = rival_gain > 0 or any(self._gain(f"gaussian:1.5,0.3,{angle}") > 0 for angle in (0, 45, 90, 135))
        if suspect and (shakes := convincing(STRICT)):
            return max(shakes + convincing(LENIENT), key=self._merit)
        return blur if self._gain(named.name) >= 0 and self._is_harmless(blur) else Blur.named(NO_BLUR)

    def shake(self, window: int | None = None) -> Blur:
        """The best free-form kernel, convincing or not."""
        return max([*self._shakes(STRICT, window), *self._shakes(LENIENT, window)], key=self._merit)

    def _round(self) -> Fit:
        fit, (least, most) = self._spectrum.gaussian(slanted=False), _MILD
        if not least / 1.5 <= fit.size < most:
            return fit
        std = max(np.linspace(fit.size, min(1.5 * fit.size, most), 6), key=lambda std: self._gain(f"gaussian:{std}"))
        return fit._replace(name=f"gaussian:{std:.2f}" if std >= least else NO_BLUR)

    def _defocus(self, rival: Fit) -> Fit:
        """A disk, or else the rival. The judge's vote tips a near tie."""
        if rival.name == NO_BLUR or (disk := self._spectrum.disk()).size > _WIDEST_DISK:
            return rival
        vote = max(0.0, self._gain(disk.name)) / max(self._gain(rival.name), _LEAST_GAIN)
        return disk if vote > 0.85 and rival.radial_misfit * vote**3 > _DISK_LEAD * disk.radial_misfit else rival

    def _slanted(self, rival: Fit) -> Fit:
        slanted = self._spectrum.gaussian()
        leads = rival.misfit > _SLANT_LEAD * slanted.misfit and self._gain(slanted.name) > self._gain(rival.name)
        return slanted if leads else rival

    def _shakes(self, penalty: float, window: int | None = None) -> Iterator[Blur]:
        """Each is named for its window, so that its name repeats it."""
        side = min(self._survey.grey.shape)
        for size in [window] if window else [size for size in _WINDOWS if 4 * size <= side] or [side // 4 | 1]:
            crop = self._survey.richest(_JUDGED_SIDE if size > _WINDOWS[0] else _SMALL_SIDE)
            yield Blur(f"shake:{size}", find_shake(crop, size | 1, penalty), _SHAKE_ERROR)

    def _convinces(self, shake: Blur, rival_gain: float, rival_misfit: float) -> bool:
        return (
            # A kernel that reaches its window's edge was cut off, or is one of the scene's own lines.
            len(shake.kernel) < int(shake.name.partition(":")[2])
            and _spreads(shake.kernel)[1] > _LEAST_SPREAD
            and rival_misfit > _SHAKE_LEAD * self._spectrum.misfit(shake.kernel)
            and self._judge.gain(shake.kernel) > max(_LEAST_GAIN, _GAIN_LEAD * rival_gain)
            and self._is_harmless(shake)
        )

    def _merit(self, shake: Blur) -> float:
        """The sharpest part counts again, because that is where a wrong kernel shows."""
        return self._judge.gain(shake.kernel) + self._sharpest.gain(shake.kernel) / 10

    def _gain(self, name: str) -> float:
        return self._judge.gain(named_kernel(name))

    def _is_harmless(self, blur: Blur) -> bool:
        return self._sharpest.gain(blur.kernel) > -_MOST_LOSS

    @cached_property
    def _sharpest(self) -> Judge:
        return Judge(self._survey.sharpest(_SHARPEST_SIDE), self._grey_level)


def _spreads(kernel: Kernel) -> Array:
    """The standard deviations along its shortest and longest axes."""
    covariance = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), ddof=0)
    return np.sqrt(np.linalg.eigvalsh(covariance).clip(0))
