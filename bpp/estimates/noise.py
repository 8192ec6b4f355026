"""Estimating the noise level from the picture itself.

A level that is too low lets the deblurring amplify the noise, which is far worse than the smoothing from one that
is too high. deepinv's estimators assume white noise and whole patches, so they fail on JPEG, clipping and holes.
"""

import math
from itertools import pairwise

import numpy as np
from scipy.fft import dctn
from scipy.ndimage import maximum_filter
from torch import Tensor

from bpp.estimates.blur import estimate_blur
from bpp.estimates.sampling import Array, luminance, patch_spectra, sample_patches, spectrum_side
from bpp.problem.kernels import Kernel, named_kernel
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.model import Noise

SIDE = 8
_TYPICAL_COMPRESSION = 0.006
"""The `compression` of a JPEG of quality 80."""


def estimate_noise(
    picture: Tensor,
    model: type[Noise],
    blur: Kernel | None = None,
    seen: Tensor | None = None,
    compression: float = 0.0,
    noisy: bool = False,
    reduced: bool = False,
) -> float:
    """The level of the noise model; 0 if nothing can be measured.

    `blur` is the picture's kernel if that is known. `compression` is the error that a lossy file states.
    In a sharp colour picture, fine grain that is the same in all channels counts as texture, unless it is `noisy`.
    A `reduced` picture's spectrum falls as if it were blurred, yet has detail to the end, so no band is noise alone.
    """
    if min(picture.shape[1:]) < SIDE:
        return 0.0
    patches = small_patches(picture)
    if seen is not None:
        known = small_patches(seen) > 0
        if known.all(axis=(1, 2, 3)).sum() < 50:
            return _among_holes(np.where(known, patches, np.nan))
        patches = patches[known.all(axis=(1, 2, 3))]
    if not model.least_squares:  # only Gaussian noise stays of one kind under the transforms below
        return float(np.median(np.abs(np.diff(np.diff(patches, axis=2), axis=3)))) / model.cell_median

    patches = informative(patches)
    if not len(patches):
        return 0.0
    if compression or (seen is None and shows_jpeg_blocks(picture)):
        # The highest frequencies are gone, and the noise below them is not. The factors restored best.
        (surviving,) = band_powers(luminance(patches), (5, 8), share=10)
        return 1.2 * math.hypot(math.sqrt(surviving), 2 * (compression or _TYPICAL_COMPRESSION))

    high, highest = band_powers(luminance(patches), (6, 9, 14), share=10)
    if blur is None and seen is None:
        blur = named_kernel(estimate_blur(picture, math.sqrt(highest)))
    # Noise is level across these two bands, and the texture of a sharp picture about halves.
    variance, most = max(0.0, 2 * highest - high), min(highest, (high + highest) / 2)
    blurred = blur is not None and blur.size > 1
    if np.ptp(patches, axis=1).any():  # colour differences have the same noise, if it is white, and little texture
        chroma = (patches[:, 0] - 2 * patches[:, 1] + patches[:, 2]) / math.sqrt(6)
        (usual,), (floor,) = (band_powers(chroma, (6, 14), share) for share in (2, 50))
        # Noise is as strong in the flattest patches as in the rest. What is not, in a sharp picture, is texture.
        textured = floor < 0.7 * usual and not reduced
        variance = max(variance, usual) if blurred or noisy else floor if textured else usual
    elif blurred:
        variance = most
    variance = min(variance, most)
    if blur is not None and seen is None and not reduced:
        coloured = _beyond_the_blur(picture, blur)
        variance = coloured if coloured > 1.3 * variance else variance
    return math.sqrt(variance)


def small_patches(picture: Tensor) -> Array:
    return sample_patches(picture, SIDE, most=30_000, stride=3)


def informative(patches: Array) -> Array:
    """Those that are neither clipped nor of one colour."""
    clipped = ((patches == 0) | (patches == 1)).mean(axis=(1, 2, 3))
    return patches[(clipped <= max(0.02, np.quantile(clipped, 0.1))) & (np.ptp(patches, axis=(2, 3)).max(axis=1) > 0)]


def band_powers(patches: Array, edges: tuple[int, ...], share: int) -> list[float]:
    """The mean power in bands of DCT frequencies, over the one patch in `share` that has least below the first."""
    power = dctn(patches, axes=(1, 2), norm="ortho") ** 2
    frequency = np.indices(power.shape[1:]).sum(axis=0)
    content, *bands = (
        power[:, (frequency > low) & (frequency <= high)].mean(axis=1) for low, high in pairwise((0, *edges))
    )
    flattest = np.argsort(content)[: max(100, len(content) // share)]
    return [float(band[flattest].mean()) for band in bands]


def _beyond_the_blur(picture: Tensor, blur: Kernel) -> float:
    """The power just above the frequencies that the blur lets through.

    A camera's noise is weakest at the highest frequencies, and this is where it matters.
    """
    side = spectrum_side(picture)
    if max(blur.shape) > side:
        return 0.0
    passed = maximum_filter(np.abs(np.fft.fft2(blur, (side, side))) ** 2, size=3, mode="wrap")[:, : side // 2 + 1]
    radius = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    dead = passed < 1e-3
    if dead.mean() < 0.1:
        return 0.0
    power = patch_spectra(picture, side).mean(axis=0)
    return float(np.median(power[dead & (radius <= np.quantile(radius[dead], 0.2))]))


def shows_jpeg_blocks(picture: Tensor) -> bool:
    """Whether steps stand out at every eighth row and column, as in a JPEG that was saved again as PNG."""
    top, left = (max(0, side - 1024) // 2 for side in picture.shape[1:])
    centre = picture[:, top : top + 1024, left : left + 1024].mean(0).cpu().numpy()
    if min(centre.shape) < 64:
        return False
    for lines in (centre, centre.T):
        steps = np.minimum(np.abs(np.diff(lines, n=3, axis=1)), 0.04).mean(axis=0)
        by_phase = [np.median(steps[phase::8]) for phase in range(8)]
        if max(by_phase) <= 1.2 * np.median(by_phase):
            return False
    return True


def _among_holes(patches: Array) -> float:
    """With scattered holes (NaN) no patch is whole, so use the 2×2 cells that are, and colour if there is any."""
    cells = np.diff(np.diff(patches, axis=2), axis=3) / 2
    cells = np.diff(cells, axis=1) / math.sqrt(2) if cells.shape[1] > 1 else cells
    cells = cells[np.isfinite(cells)]
    return float(np.median(np.abs(cells))) / (Gaussian.cell_median / 2) if cells.size else 0.0
