"""Choosing among no blur, Gaussian softness, defocus and shake.

There are two witnesses. The spectrum takes a scene's grain for blur, and the judge favours wide blurs on soft scenes.
They seldom err together, so a kernel must satisfy both.
"""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bpp._storage import in_strips
from bpp.estimates.blur import NO_BLUR, Fit, Spectrum
from bpp.estimates.crop import Survey
from bpp.estimates.highlights import unblemished
from bpp.estimates.judge import Judge
from bpp.estimates.sampling import Array, Mask
from bpp.estimates.shake import SEARCHES, find_shake
from bpp.problem.kernels import Blur, Kernel, named_kernel

LENIENT, STRICT = SEARCHES[:2]
_WINDOWS = (31, 63, 111)
_JUDGED_SIDE, _SMALL_SIDE, _SHARPEST_SIDE = 768, 512, 128
_LEAST_GAIN, _GAIN_LEAD = 0.02, 1.12
"""What a free-form kernel must gain, and by what factor it must lead a softness, which it always fits as well."""
_SHAKE_LEAD, _SLANT_LEAD, _DISK_LEAD = 1.1, 1.35, 1.38
"""The factors by which each must fit the spectrum better than a simpler blur."""
_MOST_LOSS = 0.02
"""What a kernel may lose on the picture's sharpest part. More, and that part would ring."""
_LEAST_SPREAD = 1.5
"""A free-form kernel with a lower standard deviation, in pixels, is the softness that any lens has."""
_LEAST_SOFTNESS, _CRISPNESS, _GOOD_FIT = 0.7, 0.4, 0.08
_CLOSE_FIT = 0.025
"""A simpler blur with a lower misfit leaves shake nothing to explain. Shaken photos have 0.04 or more."""
_MANY_PIXELS, _MOST_NARROWING = 1_000_000, 0.88
"""A smaller picture has too few patches to choose the sharpest from."""
_WIDEST_DISK = 12.0
_ROUNDING = 0.3 / 255
_ERROR_TIMES_GAIN, _LEAST_ERROR, _MOST_ERROR = 0.0008, 0.006, 0.02
"""The less a free-form kernel gains, the less it is to be trusted."""


class Candidates:
    """The blurs that one picture may have. It must be 32 px a side or more."""

    def __init__(self, picture: Tensor, marks: Mask | None, noise_level: float, lossy: bool) -> None:
        grey, usable = unblemished(picture, marks)
        luminance = torch.from_numpy(in_strips(lambda part: part * math.sqrt(len(picture)), grey))[None]
        # Most of a JPEG's level stands for detail that was lost, and not for anything that was added.
        self._spectrum = Spectrum(luminance, noise_level / 4 if lossy else noise_level, usable, lossy)
        self._grey_level = max(noise_level, _ROUNDING) / (4 if lossy else math.sqrt(len(picture)))
        self._survey, self._lossy = Survey(grey, usable), lossy
        self._judge = Judge(self._survey.richest(_JUDGED_SIDE), self._grey_level)

    def best(self) -> Blur:
        """The simplest that is convincing, which may be no blur."""
        round_ = self._round()
        soft = self._slanted(self._defocus(round_))
        widths = np.linspace(0.6, max(1.0, 1.6 * round_.size), 5)
        gain = max(map(self._gain, [soft.name, *(f"gaussian:{std}" for std in widths)]))
        # Shake is slow to find, and a picture that has any also gains from a smear in some direction.
        suspect = gain > 0 or any(self._gain(f"gaussian:1.5,0.3,{angle}") > 0 for angle in (0, 45, 90, 135))
        if suspect and soft.misfit > _CLOSE_FIT and (shake := self._convincing_shake(gain, soft.misfit)):
            return shake
        if soft.name == NO_BLUR or not self._is_harmless(named_kernel(soft.name)):
            return Blur.named(NO_BLUR)
        return Blur.named(self._narrowed(soft) if soft is round_ else soft.name)

    def shake(self, window: int | None = None) -> Blur:
        """The best free-form kernel, convincing or not."""
        return self._best_of([*self._shakes(STRICT, window), *self._shakes(LENIENT, window)])

    def _round(self) -> Fit:
        """The spectrum underrates a softness where the scene is crisper than it assumes, so the judge may widen it.

        That crispness is the same under any blur, and the judge takes nearly all the room that it gets. A scene of hard
        edges fits poorly and is not underrated. Too wide a kernel costs four times what too narrow a one does, but less
        in a lossy file, whose finest detail is not restored anyway.
        """
        fit = self._spectrum.gaussian(slanted=False)
        bounds = 1.1 * fit.size if self._lossy else math.hypot(fit.size, _CRISPNESS), 0.95 * fit.size
        widest = max(float(np.interp(fit.misfit, [_GOOD_FIT, 2 * _GOOD_FIT], bounds)), min(1.5 * fit.size, 1.0))
        if widest < _LEAST_SOFTNESS:
            return fit
        widths = np.linspace(min(fit.size, widest), widest, 6)
        std = max(widths, key=lambda std: self._merit(Blur.named(f"gaussian:{std}"), 0.25))
        return fit._replace(name=f"gaussian:{std:.2f}" if std >= _LEAST_SOFTNESS else NO_BLUR)

    def _narrowed(self, fit: Fit) -> str:
        """A scene's own softness adds to the blur, least in its sharpest patches. Compression fakes such patches."""
        std = float(fit.name.partition(":")[2])
        if self._lossy or self._survey.grey.size < _MANY_PIXELS or std <= 1:
            return fit.name
        sharpest = math.hypot(self._spectrum.sharpest_size(fit.size), _CRISPNESS)
        return f"gaussian:{min(std, max(sharpest, _MOST_NARROWING * fit.size, 1)):.2f}"

    def _defocus(self, rival: Fit) -> Fit:
        """A disk, or else the rival. The judge only tips a near tie: it underrates a disk on a scene of hard edges."""
        if rival.name == NO_BLUR or (disk := self._spectrum.disk()).size > _WIDEST_DISK:
            return rival
        vote = math.sqrt(max(0.25, self._gain(disk.name) / max(self._gain(rival.name), _LEAST_GAIN)))
        return disk if vote * rival.radial_misfit > _DISK_LEAD * disk.radial_misfit else rival

    def _slanted(self, rival: Fit) -> Fit:
        slanted = self._spectrum.gaussian()
        narrowest, widest = _spreads(named_kernel(slanted.name))
        if widest >= 3 * narrowest:  # that is shake, and would ring if it were undone as a Gaussian
            return rival
        leads = rival.misfit > _SLANT_LEAD * slanted.misfit and self._gain(slanted.name) > self._gain(rival.name)
        return slanted if leads else rival

    def _convincing_shake(self, rival_gain: float, rival_misfit: float) -> Blur | None:
        def convincing(shakes: Iterable[Blur]) -> list[Blur]:
            return [shake for shake in shakes if self._convinces(shake, rival_gain, rival_misfit)]

        free = convincing(self._shakes(STRICT))
        free += convincing(self._shakes(LENIENT)) if free else []
        straight = Blur.named(self._spectrum.motion())
        misfit = self._spectrum.misfit(straight.kernel)
        # Two numbers cannot halve the misfit by chance, and the judge underrates a smear on a scene of hard edges.
        plain = rival_misfit > 2 * misfit and self._sharpest.gain(straight.kernel) > -5 * _MOST_LOSS
        if plain or convincing([straight]):
            free = [straight, *(shake for shake in free if self._spectrum.misfit(shake.kernel) < misfit)]
        return self._best_of(free) if free else None

    def _shakes(self, penalty: float, window: int | None = None) -> Iterator[Blur]:
        """Each is named for its window, so that its name repeats it."""
        side = min(self._survey.grey.shape)
        sizes = [window] if window else [size for size in _WINDOWS if 4 * size <= side] or [side // 4 | 1]
        crops = {size: self._survey.richest(_JUDGED_SIDE if size > _WINDOWS[0] else _SMALL_SIDE) for size in sizes}
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            slowest_first = sorted(crops, reverse=True)
            searches = {size: pool.submit(find_shake, crops[size], size | 1, penalty) for size in slowest_first}
        for size in sizes:
            kernel = searches[size].result()
            error = _ERROR_TIMES_GAIN / max(self._judge.gain(kernel), _ERROR_TIMES_GAIN / _MOST_ERROR)
            yield Blur(f"shake:{size}", kernel, round(max(error, _LEAST_ERROR), 4))

    def _convinces(self, shake: Blur, rival_gain: float, rival_misfit: float) -> bool:
        kind, _, size = shake.name.partition(":")
        gain, window = self._judge.gain(shake.kernel), int(size) if kind == "shake" else _WINDOWS[1]
        return (
            # A kernel that reaches its window's edge was cut off, or is one of the scene's own lines.
            len(shake.kernel) < window
            and _spreads(shake.kernel)[1] > _LEAST_SPREAD
            # The larger the window, the more freedom it had to fit the scene.
            and rival_misfit > (_SHAKE_LEAD + window / 300) * self._spectrum.misfit(shake.kernel)
            and gain > max(_LEAST_GAIN, _GAIN_LEAD * rival_gain)
            # The sharpest part has the strongest edges, so real shake shows there at least as well.
            and self._sharpest.gain(shake.kernel) > gain / 2
        )

    def _best_of(self, shakes: list[Blur]) -> Blur:
        """Among near equals the first, which had least freedom."""
        merits = np.array([self._merit(shake) for shake in shakes])
        return shakes[int(np.argmax(merits >= merits.max() - 0.03 * abs(merits.max())))]

    def _merit(self, blur: Blur, weight: float = 0.1) -> float:
        """The sharpest part counts again, because that is where a wrong kernel shows."""
        return self._judge.gain(blur.kernel) + weight * self._sharpest.gain(blur.kernel)

    def _gain(self, name: str) -> float:
        return self._judge.gain(named_kernel(name))

    def _is_harmless(self, kernel: Kernel) -> bool:
        """A named kernel is compact enough to be tried on a small sharp subject too."""
        subject = Judge(self._survey.sharpest(_SHARPEST_SIDE // 2), self._grey_level)
        allowances = (self._judge, 0), (self._sharpest, _MOST_LOSS), (subject, 5 * _MOST_LOSS)
        return all(judge.gain(kernel) >= -allowance for judge, allowance in allowances)

    @cached_property
    def _sharpest(self) -> Judge:
        return Judge(self._survey.sharpest(_SHARPEST_SIDE), self._grey_level)


def _spreads(kernel: Kernel) -> Array:
    """The standard deviations along its shortest and longest axes."""
    covariance = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), ddof=0)
    return np.sqrt(np.linalg.eigvalsh(covariance).clip(0))
