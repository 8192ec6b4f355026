"""Choosing among no blur, Gaussian softness, defocus and shake.

Classical fits propose kernels, the judge looks at each, and the chooser decides. The numbers here limit what is
proposed, and so the time. They were chosen on simulated photos of the training scenes.
"""

import math
from bisect import bisect
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from operator import attrgetter

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.blur import NO_BLUR, Spectrum
from bpp.estimates.chooser import Candidate, Impression, fills_its_window, forecast, window_of
from bpp.estimates.crop import Survey
from bpp.estimates.judge import Judge, Opinion
from bpp.estimates.judge_network import ERROR_SHARE, PROBE, SIDE, SMALLEST, inner
from bpp.estimates.preview import SIGNS_OF_LIGHT, Preview
from bpp.estimates.regions import Regions
from bpp.estimates.sampling import Mask
from bpp.estimates.shake import SEARCHES, Search, find_shake
from bpp.operators.kernels import Blur, Kernel, named_kernel, spreads
from bpp.prior.tuning import LOWEST_NOISE

_WINDOWS = (15, 31, 63, 111)
"""The sides of the squares that a shake is looked for in."""
_RICHEST_SIDE = 768
"""Of the crop that kernels are fitted to and judged on. It bounds the time."""
_SURELY = 0.85
"""The probability from which the judge's word on the kind of blur decides whether any is looked for."""
_WORTH_TRYING = 0.1
"""The probability of shake from which it is searched for."""
_MOST_RISK, _MOST_RISK_OF_GAUSSIAN = 0.15, 0.3
"""The chance of harm up to which a kernel is used. Softness is hard to tell from a sharp lens's own, and at the first
limit over a third of the soft photos would come back as they are."""
_HEAD_START = 0.25
"""In dB. A named shape wins a near tie with a free-form copy of it, which has the noise of its fit."""
_BEYOND_DOUBT = 0.97
"""A kernel that is less likely than this to do no harm comes with a warning."""
_AMOUNTS = (1 - _BEYOND_DOUBT, 0.1), (1.0, 0.5)
"""Two chances of harm, and the share of a named shape that is undone at each. An uncertain one is often too wide, or
stands in for a shake, and its errors shrink faster with the share than its gain does. A free-form kernel's do not."""
_LONG = 7.0
"""A kernel whose standard deviation is over so many pixels hardly fits in the judge's patches. It is judged reduced."""
_AS_GOOD = 0.05
"""Of the Gaussians within so many dB of the best, the narrowest is taken, since too wide a one rings."""
_WINDOW_IN_SPREADS = 7
"""A shake spans up to so many times its standard deviation."""
_WIDTHS = np.geomspace(0.7, 1.4, 6)
"""The judge is asked about these factors on the spectrum's Gaussian, which takes a scene's own softness for blur."""
_GAIN = attrgetter("gain")


class Candidates:
    """The blurs that one image may have. It is 32 px a side or more, and its grey version has that `noise_level`."""

    def __init__(self, image: Tensor, marks: Mask | None, noise_level: float) -> None:
        self._survey, self._noise_level = Survey(image, marks), noise_level
        self._judge = Judge(self._survey.richest(_RICHEST_SIDE), noise_level, self._survey.richest(SIDE))
        side = min(self._survey.richest(_RICHEST_SIDE).grey.shape)
        self._factors = [factor for factor in (1, 2, 4) if factor == 1 or side >= SMALLEST * factor]
        self._judges = {1: self._judge}
        self._searched: dict[tuple[int, Search], Candidate] = {}
        self.doubtful: Blur | None = None
        """After `best`, the kernel that was chosen for the whole frame, if it may well do harm."""

    def best(self) -> Blur:
        """The one that gains most, if it is unlikely to do harm and suits all of the frame. Otherwise no blur."""
        best = None
        if proposed := self.proposals():
            best, risk = self._chosen(proposed)
            self.doubtful = best if risk > 1 - _BEYOND_DOUBT else None
            best = best if risk < _most_risk(best) else None
        if best and best.name.startswith(("shake", "motion")):
            return best
        regions = Regions(self._survey, self._noise_level)
        even = best if best and not regions.is_harmed_by(best.kernel) else Blur.named(NO_BLUR)
        return regions.lens(even.kernel) or even

    def shake(self, window: int | None = None) -> Blur:
        """The best free-form kernel, convincing or not. It is named for its window, so its name repeats it."""
        searched = self._searched_in([window], SEARCHES) if window else self._shakes()
        found = [one for one in searched if one.blur.kernel.size > 1]
        return self._chosen(found)[0] if found else searched[0].blur

    def proposals(self) -> list[Candidate]:
        """Every kernel that is worth weighing."""
        if self._is_featureless() or self._is_sharp_in_part():
            return []
        crop = self._survey.richest(_RICHEST_SIDE)
        spectrum = Spectrum(crop, self._noise_level)
        found = [self._softness(spectrum, shape) for shape in range(len(spectrum.gaussians(1)))]
        # A gamma curve after a disk fills in the rings of its spectrum, so it is fitted to the light too.
        found += [self._named(one.disk()) for one in (spectrum, Spectrum(crop.in_light, self._noise_level))]
        if self._judge.of_image.kinds["shake"] > _WORTH_TRYING or self._has_long_shake():
            shaken = [one for one in self._factors[:2] if self._reduced(one).of_image.kinds["shake"] > _WORTH_TRYING]
            found += [*(self._smear(spectrum, factor) for factor in shaken), *self._shakes()]
        return [one for one in found if one.blur.kernel.size > 1]

    @cached_property
    def impression(self) -> Impression:
        """What is known of the image, whatever the kernel."""
        half, crop = self._reduced(self._factors[:2][-1]), self._survey.richest(_RICHEST_SIDE)
        return Impression(self._judge.of_image, half.of_image, self._sharpest, crop.grey.size)

    def _chosen(self, candidates: list[Candidate]) -> tuple[Blur, float]:
        """The one that gains most of those that are safe enough, or else of all, and the chance that it does harm."""
        gains, harms = forecast(candidates, self.impression)
        gains = gains + _HEAD_START * torch.tensor([not one.searched for one in candidates])
        risks = harms.sigmoid().tolist()
        best = max(range(len(risks)), key=lambda at: (risks[at] < _most_risk(candidates[at].blur), gains[at]))
        amount = 1.0 if candidates[best].searched else round(float(np.interp(risks[best], *_AMOUNTS)), 2)
        return replace(candidates[best].blur, amount=amount), risks[best]

    @cached_property
    def _sharpest(self) -> Opinion:
        return Judge(self._survey.sharpest(SIDE), self._noise_level).of_image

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
        return self._sharpest.kinds["none"] > _SURELY

    def _reduced(self, factor: int) -> Judge:
        """The judge of the crop reduced so many times, which also reduces its noise."""
        if factor not in self._judges:
            sides = _RICHEST_SIDE, min(factor * SIDE, _RICHEST_SIDE)
            crop, sample = (self._survey.richest(side).reduced(1 / factor) for side in sides)
            self._judges[factor] = Judge(crop, self._noise_level / factor, sample)
        return self._judges[factor]

    def _smear(self, spectrum: Spectrum, factor: int) -> Candidate:
        """A straight shake. The spectrum's patches only show a long one in a reduced crop."""
        if factor > 1:
            spectrum = Spectrum(self._survey.richest(_RICHEST_SIDE).reduced(1 / factor), self._noise_level / factor)
        return self._named(spectrum.motion(factor))

    def _softness(self, spectrum: Spectrum, shape: int) -> Candidate:
        """The round or the slanted Gaussian, near the top of a parabola through the gains of its three best widths."""
        gains = [self._named(spectrum.gaussians(factor)[shape]).gain for factor in _WIDTHS]
        middle = int(np.clip(np.argmax(gains), 1, len(gains) - 2))
        factors = np.linspace(_WIDTHS[middle - 1], _WIDTHS[middle + 1])
        curve = np.polyval(np.polyfit(_WIDTHS[middle - 1 : middle + 2], gains[middle - 1 : middle + 2], 2), factors)
        return self._named(spectrum.gaussians(factors[curve >= curve.max() - _AS_GOOD][0])[shape])

    def _shakes(self) -> list[Candidate]:
        """What all searches find, in the windows that suit."""
        side = min(self._survey.grey.shape)
        sizes = [size for size in _WINDOWS if 3 * size <= side] or [side // 3 | 1]
        spread = max(factor * self._reduced(factor).of_image.spread for factor in self._factors[:2])
        expected = min(bisect(sizes, _WINDOW_IN_SPREADS * spread), len(sizes) - 1)
        # The first search alone says which window suits. The judge's patches are too small to size a long shake.
        likely = window_of(max(self._searched_in(sizes[: expected + 2], SEARCHES[:1]), key=_GAIN).blur)
        found = self._searched_in(sorted({likely, sizes[expected]}), SEARCHES)
        best = max(found, key=_GAIN).blur
        wider = [size for size in sizes if size > window_of(best) and fills_its_window(best)]
        return self._searched_in(sorted({likely, sizes[expected], *wider[:1]}), SEARCHES)

    def _searched_in(self, windows: list[int], searches: tuple[Search, ...]) -> list[Candidate]:
        wanted = [(window, search) for window in windows for search in searches]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            running = {}
            for window, search in reversed([one for one in wanted if one not in self._searched]):  # slowest first
                crop = self._survey.richest(_RICHEST_SIDE if window > _WINDOWS[1] else 2 * _RICHEST_SIDE // 3)
                # One search sees the highlights, in case they are true.
                crop = crop if search is SEARCHES[0] else crop.without_highlights
                running[window, search] = pool.submit(find_shake, crop, window | 1, search, self._noise_level)
        for (window, search), future in running.items():
            self._searched[window, search] = self._judged(f"shake:{window}", future.result(), searched=True)
        return [self._searched[one] for one in wanted]

    def _named(self, name: str) -> Candidate:
        return self._judged(name, named_kernel(name), searched=False)

    def _judged(self, name: str, kernel: Kernel, searched: bool) -> Candidate:
        opinion = reduced = self._judge.of_kernel(kernel, searched)
        error = max(ERROR_SHARE * opinion.error, LOWEST_NOISE) if kernel.size > 1 else 0.0
        length = spreads(kernel)[1]
        factor = next((factor for factor in self._factors if length <= factor * _LONG), self._factors[-1])
        if factor > 1:
            reduced = self._reduced(factor).of_kernel(_shrunk(kernel, factor), searched)
        return Candidate(Blur(name, kernel, round(error, 4)), opinion, reduced, searched)


def _most_risk(blur: Blur) -> float:
    return _MOST_RISK_OF_GAUSSIAN if blur.name.startswith("gaussian") else _MOST_RISK


def _shrunk(kernel: Kernel, factor: int) -> Kernel:
    """For an image reduced so many times. Each entry of the square kernel is shared among its nearest new ones."""
    places, radius = (np.arange(len(kernel)) - len(kernel) // 2) / factor, math.ceil(len(kernel) // 2 / factor)
    shares = (1 - np.abs(places - np.arange(-radius, radius + 1)[:, None])).clip(0)
    return shares @ kernel @ shares.T


def mixes_light(image: Tensor, marks: Mask | None, kernel: Kernel, noise_level: float) -> bool:
    """Whether the blur came before a camera's gamma curve. The arguments are as for `Candidates`."""
    return Preview(Survey(image, marks).richest(_RICHEST_SIDE), noise_level).signs_of_light(kernel) > SIGNS_OF_LIGHT
