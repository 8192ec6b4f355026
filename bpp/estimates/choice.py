"""Choosing among no blur, Gaussian softness, defocus and shake. Classical fits propose, and the learned judge chooses.

The numbers here were chosen on simulated photos of the training scenes.
"""

import math
from bisect import bisect
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from bpp.estimates.blur import NO_BLUR, Spectrum
from bpp.estimates.crop import Survey
from bpp.estimates.judge import Judge, Opinion
from bpp.estimates.judge_network import SIDE
from bpp.estimates.sampling import Mask
from bpp.estimates.shake import SEARCHES, Search, find_shake
from bpp.prior.tuning import LOWEST_NOISE
from bpp.problem.kernels import Blur

_WINDOWS = (31, 63, 111)
"""The sides of the squares that a shake is looked for in."""
_RICHEST_SIDE = 768
"""Of the crop that kernels are fitted to and judged on. It bounds the time."""
_SURE = 0.85
"""The probability that the judge must give to a kernel helping. At as much for no blur, none is looked for."""
_WORTH_TRYING = 0.1
"""The probability of shake from which it is searched for."""
_LEAST_GAIN, _FREE_FORM_LEAD = 0.5, 1.5
"""The dB that a kernel must promise, and by which a free-form one must lead. That was fitted to look good."""
_KIND_WEIGHT = 0.5
"""The dB that a kernel's merit loses when its kind is e times less likely. It settles near ties in a steady way."""
_ERROR_SHARE = 0.6
"""Of what a free-form kernel leaves unexplained, so much counts as noise. From 0.6 to 1.1 restores about alike."""
_WINDOW_IN_SPREADS = 7
_WIDTHS = np.geomspace(0.7, 1.4, 8)
"""The judge chooses among these factors on the spectrum's Gaussian, which takes a scene's own softness for blur."""
_KINDS = {"gaussian": "softness", "disk": "defocus", "motion": "shake", "shake": "shake"}


class Candidates:
    """The blurs that one image may have. It is 32 px a side or more, and its grey version has that `noise_level`."""

    def __init__(self, image: Tensor, marks: Mask | None, noise_level: float) -> None:
        self._survey, self._noise_level = Survey(image, marks), noise_level
        self._judge = Judge(self._survey.richest(_RICHEST_SIDE), noise_level, self._survey.richest(SIDE))
        self._searched: dict[tuple[int, Search], Blur] = {}

    def best(self) -> Blur:
        """The one that gains most, if the judge is sure that it helps. Otherwise no blur."""
        kinds = self._judge.of_image.kinds
        if self._is_sharp_in_part():
            return Blur.named(NO_BLUR)
        spectrum = Spectrum(self._survey.richest(_RICHEST_SIDE), self._noise_level)
        names = [*spectrum.gaussians(_WIDTHS), spectrum.disk()]
        names += [spectrum.motion()] if kinds["shake"] > _WORTH_TRYING else []
        blurs = [*map(Blur.named, names), *([self.shake()] if kinds["shake"] > _WORTH_TRYING else [])]
        helpful = [
            blur
            for blur in blurs
            if blur.kernel.size > 1 and self.opinion(blur).helps > _SURE and self.opinion(blur).gain > _LEAST_GAIN
        ]
        return max(helpful, key=self._merit, default=Blur.named(NO_BLUR))

    def shake(self, window: int | None = None) -> Blur:
        """The best free-form kernel, convincing or not. It is named for its window, so its name repeats it."""
        if window:
            return self._best_in([window], SEARCHES)
        side = min(self._survey.grey.shape)
        sizes = [size for size in _WINDOWS if 3 * size <= side] or [side // 3 | 1]
        expected = min(bisect(sizes, _WINDOW_IN_SPREADS * self._judge.of_image.spread), len(sizes) - 1)
        # The first search alone says which window suits. The judge's patches are too small to size a long shake.
        likely = _window_of(self._best_in(sizes[: expected + 2], SEARCHES[:1]))
        best = self._best_in(sorted({likely, sizes[expected]}), SEARCHES)
        if fills_its_window(best) and (wider := [size for size in sizes if size > _window_of(best)]):
            return self._best_in([_window_of(best), wider[0]], SEARCHES)
        return best

    def opinion(self, blur: Blur) -> Opinion:
        return self._judge.of_kernel(blur.kernel)

    def _is_sharp_in_part(self) -> bool:
        """The blur must be the same all over, or that part would ring."""
        if self._judge.of_image.kinds["none"] > _SURE:
            return True
        return Judge(self._survey.sharpest(SIDE), self._noise_level).of_image.kinds["none"] > _SURE

    def _merit(self, blur: Blur) -> float:
        odds = self._judge.of_image.kinds[_KINDS[blur.name.partition(":")[0]]]
        gain = self.opinion(blur).gain - _FREE_FORM_LEAD * bool(blur.error)
        return gain + _KIND_WEIGHT * math.log(max(odds, np.finfo(float).tiny))

    def _best_in(self, windows: list[int], searches: tuple[Search, ...]) -> Blur:
        wanted = [(window, search) for window in windows for search in searches]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            running = {}
            for window, search in reversed([one for one in wanted if one not in self._searched]):  # slowest first
                crop = self._survey.richest(_RICHEST_SIDE if window > _WINDOWS[0] else 2 * _RICHEST_SIDE // 3)
                crop = crop if search.ink else crop.without_highlights  # one search sees them, in case they are true
                running[window, search] = pool.submit(find_shake, crop, window | 1, search)
        for (window, search), future in running.items():
            kernel = future.result()
            error = max(_ERROR_SHARE * self._judge.of_kernel(kernel).error, LOWEST_NOISE) if kernel.size > 1 else 0.0
            self._searched[window, search] = Blur(f"shake:{window}", kernel, round(error, 4))
        return max((self._searched[one] for one in wanted), key=lambda blur: self.opinion(blur).gain)


def fills_its_window(blur: Blur) -> bool:
    """Whether it is a free-form kernel that spans all of the square it was looked for in, and so may be cut off."""
    return blur.name.startswith("shake:") and np.ptp(np.nonzero(blur.kernel), axis=1).max() + 2 >= _window_of(blur)


def _window_of(shake: Blur) -> int:
    return int(shake.name.partition(":")[2])
