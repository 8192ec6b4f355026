"""Hot and dead pixels, which no blur explains.

One is a lone peak that stands far out of the picture's other fine detail. The numbers here were chosen on
simulated photos of the training scenes, with and without such pixels.
"""

from itertools import product

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Mask, Plane, mirrored
from bpp.runtime.storage import copied, in_strips, new_like, strips, thinned

_LEAST_PEAK = 0.1
_OVER_NOISE = 7
"""A peak must be so many of the noise's standard deviations high."""
_MEDIAN_DETAIL, _DETAIL_OF_PEAK = 0.636, 0.7
"""Detail is the distance from the 3×3 mean. This is its median under unit noise, and the least for a unit peak."""
_OVER_NEARBY, _OF_NEARBY, _REACH = 5, 0.95, 5
"""It must also be so many times higher than this share of the detail within so many pixels, unlike the dot of an i."""
_LONE_SHARE = 0.4
"""If no more than this share of the peaks over some height are lone, those are flukes of the picture's own detail."""
_UNEVEN, _LOPSIDED = 0.1, 0.6
"""As shares of a peak: how far three of the four directions may differ in what they suggest for it, and all four."""
_PAIRS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


def mend_hot_pixels(picture: Tensor, among_detail: bool = False) -> tuple[Tensor, Tensor | None]:
    """The picture with its hot and dead pixels interpolated, and where they are if there are any.

    `among_detail` also takes peaks that have other detail round them. Runs that earlier releases saved need that.
    """
    mended, hot = picture, None
    for channel, plane in enumerate(picture.cpu().numpy() if min(picture.shape[1:]) >= 16 else ()):
        places, values = _hot_pixels(plane, among_detail)
        if len(values):
            if hot is None:
                mended, hot = copied(picture), new_like(picture[:0].bool(), picture.shape)
            index = (channel, *torch.from_numpy(places).to(picture.device))
            mended[index], hot[index] = torch.from_numpy(values).to(picture), True
    return mended, hot


def _hot_pixels(plane: Plane, among_detail: bool) -> tuple[np.ndarray, Plane]:
    """Their rows and columns, and what their neighbours suggest."""
    detail = in_strips(lambda part: np.abs(part - ndimage.uniform_filter(part, 3, mode="mirror")), plane, reach=1)
    noise = float(np.median(thinned(detail[::3, ::3]))) / _MEDIAN_DETAIL
    least = max(_LEAST_PEAK, _OVER_NOISE * noise)
    rough = (np.argwhere(detail[at] > _DETAIL_OF_PEAK * least) + np.array([at.start, 0]) for at in strips(plane.shape))
    places, peaks, means = map(np.concatenate, zip(*(_peaks(plane, some) for some in rough), strict=True))
    # Light that came through a lens also raises the four nearest pixels over the diagonal ones. A hot pixel does not.
    slack, of_four = _UNEVEN * peaks + noise, means[:, 3] - means[:, 0]
    of_three = (means[:, 2:] - means[:, :2]).min(axis=1)  # one direction may hold another hot pixel
    lone, suggested = (of_three < slack) & (of_four < _LOPSIDED * peaks), means[:, 1:3].mean(axis=1)
    for flukes, height in enumerate(least * np.arange(1, 5)):
        high = peaks > height
        if (hot := high & lone).sum() > _LONE_SHARE * high.sum() + flukes:
            for step in product((-1, 0, 1), repeat=2):  # however many there are, they must not hide each other
                detail[*(places[hot & (of_four < slack)] + step).clip(0, np.subtract(plane.shape, 1)).T] = 0
            hot[hot] = among_detail or _stand_out(places[hot], peaks[hot], detail)
            return places[hot].T, suggested[hot]
    return places[:0].T, suggested[:0]


def _peaks(plane: Plane, places: np.ndarray) -> tuple[np.ndarray, Plane, Plane]:
    """These N×2 places, the height of each, and the sorted N×4 means of its two neighbours in each direction."""
    pairs = ([mirrored(plane, *(places + way * step).T) for way in (1, -1)] for step in _PAIRS)
    means = np.sort([(one + other) / 2 for one, other in pairs], 0).T
    return places, np.abs(plane[*places.T] - means[:, 1:3].mean(axis=1)), means


def _stand_out(places: np.ndarray, peaks: Plane, detail: Plane) -> Mask:
    """Whether each peak is far above the `detail` round it."""
    steps = list(product(range(-_REACH, _REACH + 1), repeat=2))
    calm = np.zeros(len(peaks), int)
    for step in steps:
        calm += _OVER_NEARBY * mirrored(detail, *(places + step).T) < peaks
    return calm >= _OF_NEARBY * len(steps)
