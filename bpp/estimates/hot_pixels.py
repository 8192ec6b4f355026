"""Hot and dead pixels, which no blur explains."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Plane

_LEAST_PEAK = 0.1
_PAIRS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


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
