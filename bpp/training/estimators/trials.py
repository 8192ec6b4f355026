"""What the judge learns from: a simulated photo, some kernels that might be proposed for it, and how each fares."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft

from bpp.estimates.blur import Spectrum
from bpp.estimates.crop import Crop, periodic, roughness, slopes
from bpp.estimates.judge_network import ERROR_SHARE, FLOOR, KINDS, PROBE, SIDE, Places, inner
from bpp.estimates.preview import SIGNS_OF_LIGHT, Preview, wiener_filter
from bpp.estimates.sampling import Plane, transfer
from bpp.estimates.shake import SEARCHES, find_shake
from bpp.estimates.traits import Traits
from bpp.operators import kernels
from bpp.operators.kernels import Kernel
from bpp.simulation import blurs
from bpp.simulation.camera import Shot, photograph
from bpp.simulation.draws import log_uniform, pick
from bpp.simulation.scenes import Scenes

_MOST_SHIFT = 24
_SMALL_SIDES = (64, 80, 96, 128, 160)
_BLURS = {"none": 0.3, "softness": 0.22, "defocus": 0.14, "shake": 0.27, "smear": 0.07}
_SEARCHED_BLURS = {"none": 0.18, "softness": 0.06, "defocus": 0.06, "shake": 0.58, "smear": 0.12}
_NOISES = {"none": 0.2, "white": 0.3, "photons": 0.05, "grain": 0.05, "raw": 0.15, "processed": 0.25}
_GAINS = (-6.0, 14.0)
"""Gains are cut off here. Beyond, it no longer matters how bad or how good a kernel is."""


@dataclass(frozen=True)
class Trial:
    """The arrays have an entry for each kernel, and the first kernel is `PROBE`."""

    photo: NDArray[np.float16]
    places: Places
    restored: NDArray[np.float16]
    traits: NDArray[np.float32]
    gains: NDArray[np.float32]
    errors: NDArray[np.float32]
    spread: float
    kind: int


def draw_trial(scenes: Scenes, random: Generator, searched: bool) -> Trial:
    """If it is `searched`, two of the kernels come from the real search, whose mistakes look right. That is slow."""
    kind = pick(_SEARCHED_BLURS if searched else _BLURS, random)
    side = SIDE if searched or random.random() < 0.5 else int(random.choice(_SMALL_SIDES))
    true = blurs.draw_blur(kind, random, longest=side / 6)
    scene = max((scenes.draw(side + len(true) - 1, random) for _ in range(random.integers(1, 3))), key=np.std)
    scene = scene.mean(axis=0, keepdims=True) if random.random() < 0.7 else scene
    quality = round(99 - 45 * random.random() ** 2) if random.random() < 0.5 else None
    shot = photograph(scene, true, pick(_NOISES, random), random, quality, strength=log_uniform(0.08, 1, random))
    crop = Crop.of(shot.photo.mean(axis=0))
    noise = (shot.photo - shot.noiseless).mean(axis=0)
    traits = Traits(crop, _level(noise) * math.exp(random.normal(0, 0.25)))  # the noise network is that far off

    proposed = [PROBE, *_proposals(traits.spectrum, true, random, count=2 if searched else 4)]
    found = []
    if searched:
        window = 47 if len(true) > 31 or random.random() < 0.2 else 31
        level = traits.preview.noise_level
        found = [find_shake(crop, window, SEARCHES[n], level) for n in random.permutation(len(SEARCHES))[:2]]
    tried = [(kernel, False) for kernel in proposed] + [(kernel, True) for kernel in found if kernel.size > 1]
    scorer = Scorer(shot, traits.preview)
    gains, errors = zip(*(scorer.score(kernel, math.exp(random.normal(0, 0.4))) for kernel, _ in tried), strict=True)
    return Trial(
        photo=inner(crop.grey).astype(np.float16),
        places=Places(inner(crop.grey)),
        restored=np.array([inner(traits.preview.wiener(kernel)) for kernel, _ in tried], np.float16),
        traits=np.array([traits.of(*one) for one in tried]),
        gains=np.minimum(gains, -1 if kind == "none" else math.inf).astype(np.float32),  # there is nothing to gain
        errors=np.log(np.add(errors, FLOOR), dtype=np.float32),
        spread=math.log1p(kernels.spreads(true)[1]),
        kind=KINDS.index("shake" if kind == "smear" else kind),
    )


def _proposals(spectrum: Spectrum, true: Kernel, random: Generator, count: int) -> list[Kernel]:
    """Good and bad kernels: those that the fits to the spectrum really propose, and others near the true one."""
    size = math.hypot(*kernels.spreads(true)) / math.sqrt(2) or log_uniform(0.7, 2.5, random)

    def fitted_gaussian(index: int) -> Kernel:
        return kernels.named_kernel(spectrum.gaussians(math.exp(random.normal(-0.05, 0.2)))[index])

    makers = [
        lambda: fitted_gaussian(0),
        lambda: fitted_gaussian(-1),  # the slanted one, if there is one
        lambda: kernels.gaussian(min(6, size * math.exp(random.normal(-0.05, 0.2)))),
        lambda: kernels.named_kernel(spectrum.disk()),
        lambda: kernels.named_kernel(spectrum.motion()),
    ]
    if true.size > 1:
        makers += [lambda: true, lambda: (blurs.damaged if random.random() < 0.7 else blurs.misjudged)(true, random)]
    else:
        makers += [lambda: blurs.draw_blur(pick(blurs.SHARES, random), random)]
    return [kernels.normalised(makers[index]().clip(0)) for index in random.permutation(len(makers))[:count]]


class Scorer:
    """Says what the solver would gain with a kernel. That is too slow to run, so `Preview.sparse` stands in for it."""

    def __init__(self, shot: Shot, preview: Preview) -> None:
        self._preview, crop, grid = preview, preview.crop, preview.grid
        self._frame = np.s_[: len(crop.grey), : len(crop.grey)]
        self._sharp, self._noiseless = shot.sharp.mean(axis=0), shot.noiseless.mean(axis=0)
        self._sharp_spectrum = fft.rfft2(periodic(self._sharp, grid[0] - len(crop.grey)))
        self._slope = float(slopes(self._sharp).mean()) / crop.contrast + FLOOR
        blurred = fft.irfft2(self._sharp_spectrum * transfer(shot.kernel, grid), grid)
        self._circular = (blurred - crop.black) / crop.contrast
        places = np.arange(len(crop.grey))
        ramp = ((np.minimum(places, places[::-1]) - min(len(shot.kernel) // 2, len(places) // 8)) / 4).clip(0, 1)
        self._inside = np.outer(ramp, ramp).astype(np.float32)
        unblurred = np.ones_like(preview.spectrum)
        denoised = (preview.sparse(unblurred, factor * preview.noise_level, self._slope) for factor in (1, 2))
        self._baseline = min(map(self._squared_error, (crop.grey, *denoised)))

    def score(self, kernel: Kernel, misreading: float) -> tuple[float, float]:
        """Its gain in dB over only denoising, and what it leaves unexplained, on the crop's scale.

        That is added to the noise, as in a restoration, but times `misreading`. The kernel's position does not count.
        """
        crop, grid, level = self._preview.crop, self._preview.grid, self._preview.noise_level
        is_light = self._preview.signs_of_light(kernel) > SIGNS_OF_LIGHT
        preview = self._seamless(self._preview.with_values_mixed(kernel).crop if is_light else crop)
        blur = transfer(kernel, grid)
        blur *= self._shift(preview.spectrum * wiener_filter(blur, level / crop.contrast, grid))
        blurred = self._noiseless + crop.contrast * (preview.crop.grey - crop.grey)
        error = float(inner(fft.irfft2(self._sharp_spectrum * blur, grid)[self._frame] - blurred).std())
        restored = preview.sparse(blur, math.hypot(level, misreading * ERROR_SHARE * error), self._slope)
        gain = 10 * math.log10(self._baseline / self._squared_error(restored))
        return float(np.clip(gain, *_GAINS)), error / crop.contrast

    def _seamless(self, crop: Crop) -> Preview:
        """The solver does not ring from the border, so there the crop gives way to a circular blur of the truth."""
        extended = self._circular.copy()
        extended[self._frame] += self._inside * (crop.grey - extended[self._frame])
        return Preview(crop, self._preview.noise_level, extended)

    def _shift(self, restored: np.ndarray) -> np.ndarray:
        """The transfer function of the shift that takes the sharp image to the one with this spectrum."""
        grid = self._preview.grid
        likeness = fft.fftshift(fft.irfft2(restored * self._sharp_spectrum.conj() * roughness(grid), grid))
        near = likeness[tuple(slice(side // 2 - _MOST_SHIFT, side // 2 + _MOST_SHIFT + 1) for side in grid)]
        row, column = np.add(np.unravel_index(near[1:-1, 1:-1].argmax(), np.subtract(near.shape, 2)), 1)
        down = row - _MOST_SHIFT + _vertex(*near[row - 1 : row + 2, column])
        right = column - _MOST_SHIFT + _vertex(*near[row, column - 1 : column + 2])
        phases = (
            np.exp(-2j * np.pi * f).astype("F") for f in (fft.fftfreq(grid[0]) * down, fft.rfftfreq(grid[1]) * right)
        )
        return np.outer(*phases)

    def _squared_error(self, grey: Plane) -> float:
        """Of an image on the crop's scale."""
        crop = self._preview.crop
        errors = ((grey * crop.contrast + crop.black).clip(0, 1) - self._sharp) / crop.contrast
        return float((inner(errors) ** 2).mean()) + 1e-6


def _vertex(before: float, at: float, after: float) -> float:
    """Of the parabola through three values, in steps from the middle one."""
    return float(np.clip((before - after) / min(2 * (before - 2 * at + after), -1e-12), -0.5, 0.5))


def _level(noise: Plane) -> float:
    """Its amplitude from 1/8 to 1/4 cycles a pixel, which is the band that the judge is told of."""
    radius = np.hypot(fft.fftfreq(len(noise))[:, None], fft.rfftfreq(len(noise)))
    return math.sqrt((np.abs(fft.rfft2(noise, norm="ortho")[(radius > 1 / 8) & (radius <= 1 / 4)]) ** 2).mean())
