"""Hot and dead pixels, which no blur explains."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Plane, mirrored
from bpp.runtime.storage import copied, in_strips, new_like, strips, thinned

_LEAST_PEAK = 0.1
_PAIRS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


def mend_hot_pixels(picture: Tensor) -> tuple[Tensor, Tensor | None]:
    """The picture with its hot and dead pixels interpolated, and where they are if there are any."""
    mended, hot = picture, None
    for channel, plane in enumerate(picture.cpu().numpy() if min(picture.shape[1:]) >= 16 else ()):
        places, values = _lone_peaks(plane)
        if len(values):
            if hot is None:
                mended, hot = copied(picture), new_like(picture[:0].bool(), picture.shape)
            index = (channel, *torch.from_numpy(places).to(picture.device))
            mended[index], hot[index] = torch.from_numpy(values).to(picture), True
    return mended, hot


def _lone_peaks(plane: Plane) -> tuple[np.ndarray, Plane]:
    """Their rows and columns, and what their neighbours suggest.

    Light that came through a lens also raises the four nearest pixels over the diagonal ones, and a hot pixel does not.
    """
    excess = in_strips(lambda part: np.abs(part - ndimage.uniform_filter(part, 3, mode="mirror")), plane, reach=1)
    noise = float(np.median(thinned(excess[::3, ::3]))) / 0.636
    least, found = max(_LEAST_PEAK, 7 * noise), []
    thresholds, peaks = least * np.arange(1, 5), np.zeros(4, int)
    for rows in strips(plane.shape):
        places = np.argwhere(excess[rows] > 0.7 * least) + np.array([rows.start, 0])
        pairs = ([mirrored(plane, *(places + way * step).T) for way in (1, -1)] for step in _PAIRS)
        means = np.sort([(one + other) / 2 for one, other in pairs], 0)
        middle = (means[1] + means[2]) / 2
        peak = np.abs(plane[*places.T] - middle)
        spread = np.minimum(means[2] - means[0], means[3] - means[1])  # one direction may hold another hot pixel
        lone = (spread < peak / 10 + noise) & (means[3] - means[0] < 0.6 * peak)
        peaks += (peak[:, None] > thresholds).sum(axis=0)
        found.append((places[lone], middle[lone], peak[lone]))
    places, middle, peak = map(np.concatenate, zip(*found, strict=True))
    # Among peaks no higher than the picture's own fine detail, the few lone ones are flukes.
    for flukes, threshold in enumerate(thresholds):
        if (high := peak > threshold).sum() > 0.4 * peaks[flukes] + flukes:
            return places[high].T, middle[high]
    return places[:0].T, middle[:0]
