"""What the judge learns from: a simulated photo, some kernels that might be proposed for it, and how each fares."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft

from bpp.estimates.crop import Crop, periodic, roughness
from bpp.estimates.judge_network import FLOOR, KINDS, PROBE, SIDE, Places
from bpp.estimates.sampling import Plane, transfer
from bpp.estimates.shake import SEARCHES, find_shake
from bpp.estimates.traits import Traits
from bpp.estimates.wiener import Wiener, wiener_filter
from bpp.problem import kernels
from bpp.problem.kernels import Kernel
from bpp.simulation import blurs
from bpp.simulation.camera import Shot, photograph
from bpp.simulation.draws import log_uniform, pick
from bpp.simulation.scenes import Scenes

_MARGIN = 24
_INNER = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
_BLURS = {"none": 0.33, "softness": 0.2, "defocus": 0.14, "shake": 0.28, "smear": 0.05}
_SEARCHED_BLURS = {"none": 0.16, "softness": 0.08, "defocus": 0.08, "shake": 0.63, "smear": 0.05}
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
    potential: float
    spread: float
    kind: int


def draw_trial(scenes: Scenes, random: Generator, searched: bool) -> Trial:
    """If it is `searched`, two of the kernels come from the real search, whose mistakes look right. That is slow."""
    kind = pick(_SEARCHED_BLURS if searched else _BLURS, random)
    true = blurs.draw_blur(kind, random, longest=36 if searched else 48)
    scene = max((scenes.draw(SIDE + len(true) - 1, random) for _ in range(random.integers(1, 3))), key=np.std)
    scene = scene.mean(axis=0, keepdims=True) if random.random() < 0.7 else scene
    quality = round(99 - 45 * random.random() ** 2) if random.random() < 0.35 else None
    shot = photograph(scene, true, pick(_NOISES, random), random, quality, strength=log_uniform(0.08, 1, random))
    scorer = Scorer(shot, math.exp(random.normal(0, 0.25)))

    proposed = _near(true, random)[: 2 if searched else None]
    if searched:
        window = 47 if len(true) > 31 or random.random() < 0.2 else 31
        proposed += [find_shake(scorer.crop, window, SEARCHES[n]) for n in random.permutation(len(SEARCHES))[:2]]
    proposed = [PROBE, *(kernel for kernel in proposed if kernel.size > 1)]
    restored, gains, errors = zip(*map(scorer.score, proposed), strict=True)
    photo = scorer.crop.grey[_INNER]
    return Trial(
        photo=photo.astype(np.float16),
        places=Places(photo),
        restored=np.array(restored, np.float16),
        traits=np.array(list(map(Traits(scorer.crop, scorer.wiener.level * scorer.crop.contrast).of, proposed))),
        gains=np.minimum(gains, -1 if kind == "none" else math.inf).astype(np.float32),  # there is nothing to gain
        errors=np.log(np.add(errors, FLOOR), dtype=np.float32),
        potential=0.0 if kind == "none" else max(0.0, scorer.score(true)[1]),
        spread=math.log1p(kernels.spreads(true)[1]),
        kind=KINDS.index("shake" if kind == "smear" else kind),
    )


def _near(true: Kernel, random: Generator) -> list[Kernel]:
    """Good and bad kernels, such as the searches propose, in a random order."""
    size = math.hypot(*kernels.spreads(true)) / math.sqrt(2) or log_uniform(0.7, 2.5, random)
    found = [kernels.gaussian(min(6, size * math.exp(random.normal(-0.1, 0.25)))) for _ in range(2)]
    found.append(kernels.disk(min(12, max(1.2, 2 * size * math.exp(random.normal(0, 0.12))))))
    found.append(blurs.draw_blur(pick(blurs.SHARES, random), random))
    if true.size > 1:
        found += [true if random.random() < 0.5 else blurs.misjudged(true, random), blurs.damaged(true, random)]
    return [kernels.normalised(found[index].clip(0)) for index in random.permutation(len(found))]


class Scorer:
    """Deconvolves a photo as the judge will see it, at its noise level times `misreading`, and compares with truth."""

    def __init__(self, shot: Shot, misreading: float) -> None:
        self.crop = crop = Crop.of(shot.photo.mean(axis=0))
        sharp, noiseless = ((image.mean(axis=0) - crop.black) / crop.contrast for image in (shot.sharp, shot.noiseless))
        self.wiener = wiener = Wiener(crop, misreading * crop.contrast * _level(crop.grey - noiseless))
        self._sharp, self._noiseless = sharp, noiseless
        self._sharp_spectrum = fft.rfft2(periodic(sharp, wiener.grid[0] - SIDE))
        unblurred = np.ones_like(wiener.spectrum)
        denoised = (wiener.undo(unblurred, factor * wiener.level) for factor in (1, 3, 9))
        self._baseline = min(map(self._squared_error, (crop.grey, *denoised)))

    def score(self, kernel: Kernel) -> tuple[Plane, float, float]:
        """The deconvolution, its gain in dB, and what the kernel leaves unexplained. Its position does not count."""
        wiener = self.wiener
        blur = transfer(kernel, wiener.grid)
        blur *= self._shift(wiener.spectrum * wiener_filter(blur, wiener.level, wiener.grid))
        gain = 10 * math.log10(self._baseline / self._squared_error(wiener.undo(blur, wiener.level)))
        predicted = fft.irfft2(self._sharp_spectrum * blur, wiener.grid)[:SIDE, :SIDE]
        return wiener(kernel)[_INNER], float(np.clip(gain, *_GAINS)), float((predicted - self._noiseless)[_INNER].std())

    def _shift(self, restored: np.ndarray) -> np.ndarray:
        """The transfer function of the shift that takes the sharp image to the one with this spectrum."""
        grid = self.wiener.grid
        likeness = fft.fftshift(fft.irfft2(restored * self._sharp_spectrum.conj() * roughness(grid), grid))
        near = likeness[tuple(slice(side // 2 - _MARGIN, side // 2 + _MARGIN + 1) for side in grid)]
        row, column = np.add(np.unravel_index(near[1:-1, 1:-1].argmax(), np.subtract(near.shape, 2)), 1)
        down = row - _MARGIN + _vertex(*near[row - 1 : row + 2, column])
        right = column - _MARGIN + _vertex(*near[row, column - 1 : column + 2])
        phases = (
            np.exp(-2j * np.pi * f).astype("F") for f in (fft.fftfreq(grid[0]) * down, fft.rfftfreq(grid[1]) * right)
        )
        return np.outer(*phases)

    def _squared_error(self, image: Plane) -> float:
        black, contrast = self.crop.black, self.crop.contrast
        return float(((image.clip(-black / contrast, (1 - black) / contrast) - self._sharp)[_INNER] ** 2).mean()) + 1e-6


def _vertex(before: float, at: float, after: float) -> float:
    """Of the parabola through three values, in steps from the middle one."""
    return float(np.clip((before - after) / min(2 * (before - 2 * at + after), -1e-12), -0.5, 0.5))


def _level(noise: Plane) -> float:
    """Its amplitude from 1/8 to 1/4 cycles a pixel, which is the band that the judge is told of."""
    radius = np.hypot(fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE))
    return math.sqrt((np.abs(fft.rfft2(noise, norm="ortho")[(radius > 1 / 8) & (radius <= 1 / 4)]) ** 2).mean())
