"""Choosing among no blur, Gaussian softness, defocus and shake."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from torch import Tensor

from bpp.estimates.blur import NO_BLUR, Spectrum
from bpp.estimates.crop import Survey
from bpp.estimates.judge import Judge
from bpp.estimates.sampling import Array, Mask
from bpp.estimates.shake import LENIENT, STRICT, find_shake
from bpp.problem.kernels import Blur, Kernel, gaussian

_WINDOWS = (31, 63, 111)
_JUDGED_SIDE, _SMALL_SIDE, _SHARPEST_SIDE = 768, 512, 128
_LEAST_GAIN, _LEAST_LEAD = 0.02, 1.12
"""What a free-form kernel must gain, and by what factor it must lead a softness, which it always fits as well."""
_MOST_LOSS = 0.02
"""What a kernel may lose on the picture's sharpest part. More, and that part would ring."""
_LEAST_SPREAD = 1.5
"""A free-form kernel with a lower standard deviation, in pixels, is the softness that any lens has."""
_DISK_LEAD, _SLANT_LEAD = 1.03, 1.35
"""The factors by which a disk and a slanted Gaussian must fit the spectrum better than a round one."""
_SHAKE_ERROR = 0.006


class Candidates:
    """The blurs that one picture may have. It must be 32 px a side or more."""

    def __init__(self, picture: Tensor, usable: Mask, noise_level: float, lossy: bool) -> None:
        self._picture, self._usable, self._lossy = picture, usable, lossy
        # Most of a JPEG's level stands for detail that was lost, and not for anything that was added.
        self._level = noise_level / 4 if lossy else noise_level
        self._grey_level = noise_level / 4 if lossy else noise_level / math.sqrt(len(picture))
        self._survey = Survey(picture.mean(0).float().cpu().numpy(), usable)
        self._judge = Judge(self._survey.richest(_JUDGED_SIDE), self._grey_level)

    def best(self) -> Blur:
        """The simplest that is convincing, which may be no blur."""
        named = self._named()
        rivals = [gaussian(std) for std in (0.6, 1, 1.5, 2.5)]
        if (spreads := _spreads(named.kernel))[1] < 3 * spreads[0]:  # a thinner one is itself a sign of shake
            rivals.append(named.kernel)
        rival = max(map(self._judge.gain, rivals))
        # Shake is slow to find, and a picture that has any also gains from a smear in some direction.
        suspect = rival > 0 or any(self._judge.gain(gaussian(1.5, 0.3, degrees)) > 0 for degrees in (0, 45, 90, 135))
        if suspect and (shakes := [blur for blur in self._shakes(STRICT) if self._convinces(blur, rival)]):
            shakes += [blur for blur in self._shakes(LENIENT) if self._convinces(blur, rival)]
            return max(shakes, key=self._merit)
        return named if self._judge.gain(named.kernel) >= 0 and self._is_harmless(named) else Blur.named(NO_BLUR)

    def shake(self, window: int | None = None) -> Blur:
        """The best free-form kernel, convincing or not."""
        return max([*self._shakes(STRICT, window), *self._shakes(LENIENT, window)], key=self._merit)

    def _shakes(self, penalty: float, window: int | None = None) -> Iterator[Blur]:
        """Each is named for its window, so that its name repeats it."""
        side = min(self._usable.shape)
        for size in [window] if window else [size for size in _WINDOWS if 4 * size <= side] or [side // 4 | 1]:
            crop = self._survey.richest(_JUDGED_SIDE if size > _WINDOWS[0] else _SMALL_SIDE)
            yield Blur(f"shake:{size}", find_shake(crop, size | 1, penalty), _SHAKE_ERROR)

    def _convinces(self, shake: Blur, rival: float) -> bool:
        # A kernel that reaches its window's edge was cut off, or is one of the scene's own lines.
        whole = len(shake.kernel) < int(shake.name.partition(":")[2])
        leads = self._judge.gain(shake.kernel) > max(_LEAST_GAIN, _LEAST_LEAD * rival)
        return whole and leads and _spreads(shake.kernel)[1] > _LEAST_SPREAD and self._is_harmless(shake)

    def _merit(self, shake: Blur) -> float:
        """The sharpest part counts again, because that is where a wrong kernel shows."""
        return self._judge.gain(shake.kernel) + self._sharpest.gain(shake.kernel) / 10

    def _named(self) -> Blur:
        spectrum = Spectrum(self._picture, self._level, self._usable, self._lossy)
        name, misfit = spectrum.gaussian(slanted=False)
        if name != NO_BLUR:
            disk, disk_misfit = spectrum.disk()
            if misfit > _DISK_LEAD * disk_misfit and self._judge.gain(Blur.named(disk).kernel) > 0:
                name, misfit = disk, disk_misfit
        slanted, slanted_misfit = spectrum.gaussian()
        if misfit <= _SLANT_LEAD * slanted_misfit:
            return Blur.named(name)
        # The spectrum cannot tell a slanted blur from a scene with a grain, such as hair.
        return max(map(Blur.named, (name, slanted)), key=lambda blur: self._judge.gain(blur.kernel))

    def _is_harmless(self, blur: Blur) -> bool:
        return self._sharpest.gain(blur.kernel) > -_MOST_LOSS

    @cached_property
    def _sharpest(self) -> Judge:
        return Judge(self._survey.sharpest(_SHARPEST_SIDE), self._grey_level)


def _spreads(kernel: Kernel) -> Array:
    """The standard deviations along its shortest and longest axes."""
    covariance = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), ddof=0)
    return np.sqrt(np.linalg.eigvalsh(covariance).clip(0))
