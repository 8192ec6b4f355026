"""What a blur and noise do not explain: hot pixels, clipped highlights, and what was drawn and not photographed."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Mask, Plane, cell_means, fine_detail
from bpp.problem.kernels import Kernel

_LEAST_PEAK = 0.1
_PAIRS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
_HARD, _MEDIUM = 0.04, 0.012
"""In `fine_detail`: a hard step of 0.2, and the sharp texture that a photo with such steps also has."""


def mend_hot_pixels(picture: Tensor) -> tuple[Tensor, Tensor | None]:
    """The picture with its hot and dead pixels interpolated, and where they are if there are any."""
    mended, hot = picture, None
    for channel, plane in enumerate(picture.cpu().numpy() if min(picture.shape[1:]) >= 16 else ()):
        places, values = _lone_peaks(plane)
        if len(values):
            if hot is None:
                mended, hot = picture.clone(), torch.zeros_like(picture, dtype=torch.bool)
            index = (channel, *torch.from_numpy(places).to(picture.device))
            mended[index], hot[index] = torch.from_numpy(values).to(picture), True
    return mended, hot


def _lone_peaks(plane: Plane) -> tuple[np.ndarray, Plane]:
    """Their rows and columns, and what their neighbours suggest.

    Light that came through a lens also raises the four nearest pixels over the diagonal ones, and a hot pixel does not.
    """
    excess = np.abs(plane - ndimage.uniform_filter(plane, 3, mode="mirror"))
    noise = float(np.median(excess[::3, ::3])) / 0.636
    least = max(_LEAST_PEAK, 7 * noise)
    places = np.array(np.nonzero(excess > 0.7 * least))
    around = np.pad(plane, 1, mode="reflect")
    means = np.sort([(around[*(places.T + 1 + step).T] + around[*(places.T + 1 - step).T]) / 2 for step in _PAIRS], 0)
    middle = (means[1] + means[2]) / 2
    peak = np.abs(plane[*places] - middle)
    spread = np.minimum(means[2] - means[0], means[3] - means[1])  # one direction may hold another hot pixel
    lone = (spread < peak / 10 + noise) & (means[3] - means[0] < 0.6 * peak)
    # Among peaks no higher than the picture's own fine detail, the few lone ones are flukes.
    for flukes in range(4):
        high = peak > least * (1 + flukes)
        if (high & lone).sum() > 0.4 * high.sum() + flukes:
            return places[:, high & lone], middle[high & lone]
    return places[:, :0], middle[:0]


def highlights(picture: Tensor) -> Mask:
    """Where a channel is clipped at white, or as near it as JPEG leaves it, and the pixels beside those."""
    top = picture.amax(0).cpu().numpy()
    return ndimage.maximum_filter((top >= 0.98) & (top.max() <= 1), 5)


def overlay(grey: Plane, kernel: Kernel | None = None) -> Mask | None:
    """A caption, a stamp or a border on a soft photo: steps too hard for the `kernel`, and the flat areas at them."""
    detail = np.zeros_like(grey)
    for axis in (0, 1):
        step = np.zeros(1) if kernel is None else np.pad(kernel.sum(axis=1 - axis), 4).cumsum()
        detail = np.maximum(detail, fine_detail(grey, axis) - fine_detail(step, 0).max())
    noise_level = float(np.median(fine_detail(grey[::7], 1))) / 0.353
    hard = detail > _HARD + 4 * noise_level
    if hard.sum() < 20:
        return None
    near = ndimage.maximum_filter(hard, 7)
    if near.mean() > 0.3 or (detail[~near] > _MEDIUM + 2 * noise_level).sum() > 0.3 * hard.sum():
        return None
    areas, _ = ndimage.label(ndimage.maximum_filter(grey, 3) == ndimage.minimum_filter(grey, 3))
    touching = np.bincount(areas[near], minlength=areas.max() + 1) > 0
    touching[0] = False
    return near | ndimage.maximum_filter(touching[areas], 5)


def is_drawing(grey: Plane) -> bool:
    """A screenshot or a drawing has exactly flat spots nearly everywhere, which noise forbids, and hard steps."""
    if min(grey.shape) <= 16:
        return False
    down, across = np.diff(grey, axis=0), np.diff(grey, axis=1)
    flat = (down[:, 1:] == 0) & (down[:, :-1] == 0) & (across[1:] == 0)
    if (cell_means(flat, 16) >= 0.2).mean() < 0.9:
        return False
    return all(
        (fine_detail(grey, axis) ** 2).sum() >= 0.012 * (steps**2).sum() for axis, steps in enumerate((down, across))
    )
