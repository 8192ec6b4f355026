"""Choosing among no blur, Gaussian softness, defocus and shake. Classical fits propose, and the learned judge chooses.

The numbers here were chosen on simulated photos of the training scenes. Where those left a range that restores alike,
as for a Gaussian's probability and the head starts, the pictures of the tests decided.
"""

import math
from bisect import bisect
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.blur import NO_BLUR, Spectrum
from bpp.estimates.crop import Crop, Survey
from bpp.estimates.judge import Judge
from bpp.estimates.judge_network import ERROR_SHARE, PATCH, PROBE, SIDE, inner
from bpp.estimates.light import GAMMA
from bpp.estimates.preview import SIGNS_OF_LIGHT, Preview
from bpp.estimates.regions import Regions
from bpp.estimates.sampling import Mask
from bpp.estimates.shake import SEARCHES, Search, find_shake
from bpp.operators.kernels import Blur, Kernel, named_kernel, spreads
from bpp.prior.tuning import LOWEST_NOISE

_WINDOWS = (31, 63, 111)
"""The sides of the squares that a shake is looked for in."""
_RICHEST_SIDE = 768
"""Of the crop that kernels are fitted to and judged on. It bounds the time."""
_SURELY = 0.85
"""The probability from which the judge's word on the kind of blur decides whether any is looked for."""
_WORTH_TRYING = 0.1
"""The probability of shake from which it is searched for."""
_SURELY_HELPS = {"softness": 0.5, "defocus": 0.7, "shake": 0.9}
"""How sure the judge must be that a kernel helps. The more harm a wrong one of its kind does, the surer."""
_BEYOND_DOUBT = 0.95
"""Most of the simulated photos that came back worse had a kernel of which the judge was less sure than this."""
_LEAST_GAIN = 0.5
"""The dB that it must promise."""
_KIND_WEIGHT = 0.5
"""The dB that a kernel's merit loses when its kind is e times less likely. It settles near ties in a steady way."""
_LONG = 7.0
"""A kernel whose standard deviation is over so many pixels hardly fits in the judge's patches. It is judged reduced."""
_HEAD_STARTS = {"gaussian": 0.25, "disk": 0.0, "motion": 0.0, "shake": -1.0}
"""In dB. The simpler shape wins a near tie: a small disk is hard to tell from a Gaussian, and a smear from its copy."""
_AS_GOOD = 0.05
"""Of the Gaussians within so many dB of the best, the narrowest is taken, since too wide a one rings."""
_WINDOW_IN_SPREADS = 7
"""A shake spans up to so many times its standard deviation."""
_WIDTHS = np.geomspace(0.7, 1.4, 6)
"""The judge is asked about these factors on the spectrum's Gaussian, which takes a scene's own softness for blur."""


class _Candidate(NamedTuple):
    blur: Blur
    kind: str
    """One of the judge's `KINDS`."""
    gain: float
    """For a long kernel, the mean of the judge's opinions at full size and at a reduced one."""
    helps: float
    """For a long kernel, at the reduced size."""


class Candidates:
    """The blurs that one image may have. It is 32 px a side or more, and its grey version has that `noise_level`."""

    def __init__(self, image: Tensor, marks: Mask | None, noise_level: float) -> None:
        self._survey, self._noise_level = Survey(image, marks), noise_level
        self._judge = Judge(self._survey.richest(_RICHEST_SIDE), noise_level, self._survey.richest(SIDE))
        side = min(self._survey.richest(_RICHEST_SIDE).grey.shape)
        self._factors = [factor for factor in (1, 2, 4) if factor == 1 or side >= 2 * PATCH * factor]
        self._judges = {1: self._judge}
        self._searched: dict[tuple[int, Search], _Candidate] = {}
        self.doubtful: Blur | None = None
        """After `best`, the kernel that was chosen for the whole frame, if it may well do harm."""

    def best(self) -> Blur:
        """The one that gains most, if the judge is sure that it helps, all over the frame. Otherwise no blur."""
        helpful = [one for one in self._proposals() if one.helps > _SURELY_HELPS[one.kind] and one.gain > _LEAST_GAIN]
        best = max(helpful, key=self._merit) if helpful else None
        self.doubtful = best.blur if best and best.helps < _BEYOND_DOUBT else None
        if best and best.kind == "shake":
            return best.blur
        regions = Regions(self._survey, self._noise_level)
        even = best.blur if best and not regions.is_harmed_by(best.blur.kernel) else Blur.named(NO_BLUR)
        return regions.lens(even.kernel) or even

    def shake(self, window: int | None = None) -> Blur:
        """The best free-form kernel, convincing or not. It is named for its window, so its name repeats it."""
        return (self._best_in([window], SEARCHES) if window else self._shake()).blur

    def _proposals(self) -> list[_Candidate]:
        if self._is_featureless() or self._is_sharp_in_part():
            return []
        spectrum = Spectrum(self._survey.richest(_RICHEST_SIDE), self._noise_level)
        shapes = range(len(spectrum.gaussians(1)))
        found = [self._softness(spectrum, shape) for shape in shapes]
        # A gamma curve after a disk fills in the rings of its spectrum, so it is fitted to the light too.
        crop = self._survey.richest(_RICHEST_SIDE)
        of_light = Spectrum(Crop.of(crop.values.clip(0) ** GAMMA, crop.usable), self._noise_level)
        found += [self._named(one.disk(), "defocus") for one in (spectrum, of_light)]
        if self._judge.of_image.kinds["shake"] > _WORTH_TRYING or self._has_long_shake():
            shaken = [one for one in self._factors[:2] if self._reduced(one).of_image.kinds["shake"] > _WORTH_TRYING]
            found += [*(self._smear(spectrum, factor) for factor in shaken), self._shake()]
        return [one for one in found if one.blur.kernel.size > 1]

    def _is_featureless(self) -> bool:
        """Whether a blur changes nothing in it, as in an even ramp, so that undoing one cannot gain anything."""
        values = self._survey.richest(SIDE).values
        return bool(inner(values - ndimage.convolve(values, PROBE)).std() < LOWEST_NOISE / 10)

    def _has_long_shake(self) -> bool:
        """It shows at half size. At full size, its ghosts look sharp."""
        return 2 in self._factors and self._reduced(2).of_image.kinds["shake"] > _SURELY

    def _is_sharp_in_part(self) -> bool:
        """The blur must be the same all over, or that part would ring."""
        if self._has_long_shake():
            return False
        if self._judge.of_image.kinds["none"] > _SURELY:
            return True
        return Judge(self._survey.sharpest(SIDE), self._noise_level).of_image.kinds["none"] > _SURELY

    def _reduced(self, factor: int) -> Judge:
        """The judge of the crop reduced so many times, which also reduces its noise."""
        if factor not in self._judges:
            sides = _RICHEST_SIDE, min(factor * SIDE, _RICHEST_SIDE)
            crop, sample = (self._survey.richest(side).reduced(1 / factor) for side in sides)
            self._judges[factor] = Judge(crop, self._noise_level / factor, sample)
        return self._judges[factor]

    def _smear(self, spectrum: Spectrum, factor: int) -> _Candidate:
        """A straight shake. The spectrum's patches only show a long one in a reduced crop."""
        if factor > 1:
            spectrum = Spectrum(self._survey.richest(_RICHEST_SIDE).reduced(1 / factor), self._noise_level / factor)
        return self._named(spectrum.motion(factor), "shake")

    def _merit(self, candidate: _Candidate) -> float:
        odds = max(self._reduced(factor).of_image.kinds[candidate.kind] for factor in self._factors[:2])
        lead = _HEAD_STARTS[shape := candidate.blur.name.partition(":")[0]]
        if shape == "shake":  # the noise in a fit falls with the square root of the count of pixels
            lead *= min(1.0, SIDE / math.sqrt(self._survey.richest(_RICHEST_SIDE).grey.size))
        return candidate.gain + lead + _KIND_WEIGHT * math.log(max(odds, np.finfo(float).tiny))

    def _softness(self, spectrum: Spectrum, shape: int) -> _Candidate:
        """The round or the slanted Gaussian, near the top of a parabola through the gains of its three best widths."""
        gains = [self._named(spectrum.gaussians(factor)[shape], "softness").gain for factor in _WIDTHS]
        middle = int(np.clip(np.argmax(gains), 1, len(gains) - 2))
        factors = np.linspace(_WIDTHS[middle - 1], _WIDTHS[middle + 1])
        curve = np.polyval(np.polyfit(_WIDTHS[middle - 1 : middle + 2], gains[middle - 1 : middle + 2], 2), factors)
        return self._named(spectrum.gaussians(factors[curve >= curve.max() - _AS_GOOD][0])[shape], "softness")

    def _shake(self) -> _Candidate:
        side = min(self._survey.grey.shape)
        sizes = [size for size in _WINDOWS if 3 * size <= side] or [side // 3 | 1]
        spread = max(factor * self._reduced(factor).of_image.spread for factor in self._factors[:2])
        expected = min(bisect(sizes, _WINDOW_IN_SPREADS * spread), len(sizes) - 1)
        # The first search alone says which window suits. The judge's patches are too small to size a long shake.
        likely = _window_of(self._best_in(sizes[: expected + 2], SEARCHES[:1]).blur)
        best = self._best_in(sorted({likely, sizes[expected]}), SEARCHES)
        if fills_its_window(best.blur) and (wider := [size for size in sizes if size > _window_of(best.blur)]):
            return self._best_in([_window_of(best.blur), wider[0]], SEARCHES)
        return best

    def _best_in(self, windows: list[int], searches: tuple[Search, ...]) -> _Candidate:
        wanted = [(window, search) for window in windows for search in searches]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            running = {}
            for window, search in reversed([one for one in wanted if one not in self._searched]):  # slowest first
                crop = self._survey.richest(_RICHEST_SIDE if window > _WINDOWS[0] else 2 * _RICHEST_SIDE // 3)
                crop = crop if search.ink else crop.without_highlights  # one search sees them, in case they are true
                running[window, search] = pool.submit(find_shake, crop, window | 1, search)
        for (window, search), future in running.items():
            self._searched[window, search] = self._judged(f"shake:{window}", future.result(), "shake", searched=True)
        return max((self._searched[one] for one in wanted), key=lambda one: one.gain)

    def _named(self, name: str, kind: str) -> _Candidate:
        return self._judged(name, named_kernel(name), kind, searched=False)

    def _judged(self, name: str, kernel: Kernel, kind: str, searched: bool) -> _Candidate:
        opinion = self._judge.of_kernel(kernel, searched)
        error = max(ERROR_SHARE * opinion.error, LOWEST_NOISE) if kernel.size > 1 else 0.0
        length = spreads(kernel)[1]
        factor = next((factor for factor in self._factors if length <= factor * _LONG), self._factors[-1])
        reduced = opinion if factor == 1 else self._reduced(factor).of_kernel(_shrunk(kernel, factor), searched)
        return _Candidate(Blur(name, kernel, round(error, 4)), kind, (opinion.gain + reduced.gain) / 2, reduced.helps)


def _shrunk(kernel: Kernel, factor: int) -> Kernel:
    """For an image reduced so many times. Each entry of the square kernel is shared among its nearest new ones."""
    places, radius = (np.arange(len(kernel)) - len(kernel) // 2) / factor, math.ceil(len(kernel) // 2 / factor)
    shares = (1 - np.abs(places - np.arange(-radius, radius + 1)[:, None])).clip(0)
    return shares @ kernel @ shares.T


def mixes_light(image: Tensor, marks: Mask | None, kernel: Kernel, noise_level: float) -> bool:
    """Whether the blur came before a camera's gamma curve. The arguments are as for `Candidates`."""
    return Preview(Survey(image, marks).richest(_RICHEST_SIDE), noise_level).signs_of_light(kernel) > SIGNS_OF_LIGHT


def fills_its_window(blur: Blur) -> bool:
    """Whether it is a free-form kernel that spans all of the square it was looked for in, and so may be cut off."""
    return blur.name.startswith("shake:") and np.ptp(np.nonzero(blur.kernel), axis=1).max() + 2 >= _window_of(blur)


def _window_of(shake: Blur) -> int:
    return int(shake.name.partition(":")[2])
