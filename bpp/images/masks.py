"""Which pixels a mask's picture marks, in the ways that people draw them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpp.images.picture import Picture
from bpp.runtime.errors import require
from bpp.runtime.storage import in_strips, thinned

_MOST_IN_BETWEEN = 0.25
"""The share of a drawn mask that is neither off nor on, as at soft edges."""


def marked_pixels(picture: Picture) -> tuple[NDArray[np.bool_], str]:
    """With a line on how it was read, unless it is plain white on black."""
    planes, alpha = np.moveaxis(picture.pixels, 2, 0), picture.alpha
    low, top, sample = np.float32(planes.min()), np.float32(planes.max()), thinned(planes).astype(np.float32)
    shallow = top <= 255 and not picture.is_counts  # 8 bits, perhaps in a deeper file
    white = 1.0 if top <= 1 else 255.0 if shallow else picture.data_range()

    def where(test: Callable[[NDArray[np.float32]], Any]) -> NDArray[np.bool_]:
        return in_strips(lambda part: test(part.astype(np.float32)), planes)

    bright = where(lambda part: part.max(axis=0) >= white / 2)
    coloured = where(lambda part: np.ptp(part, axis=0) >= white / 2)
    drawn = np.mean(np.abs(sample / white - 0.5) < 0.35) <= _MOST_IN_BETWEEN
    if alpha is not None and np.ptp(alpha):
        half = alpha.max() / 2
        opaque = in_strips(lambda part: part >= half, alpha)
        both = in_strips(np.logical_and, bright, opaque)
        lit, solid, common = (np.count_nonzero(pixels) for pixels in (bright, opaque, both))
        if drawn and 0 < common < solid:
            return both, ""
        alike, opposite = lit == solid == common, not common and lit + solid == bright.size
        if drawn and (alike or opposite) and not coloured.any():
            return bright, ""
        if solid <= opaque.size / 2:
            return opaque, "the mask's opaque pixels were taken as missing"
        return in_strips(np.logical_not, opaque), "the mask's transparent pixels were taken as missing"
    if coloured.any() or np.ptp(sample, axis=0).mean() > white / 50:
        flat = np.sort(np.unique(sample.sum(axis=0), return_counts=True)[1])[-2:].sum() / sample[0].size
        require(
            drawn or flat >= 1 - _MOST_IN_BETWEEN,
            "the mask is a colour picture; draw the missing pixels in white on black",
        )
        pale = where(lambda part: part.mean(axis=0) >= white / 2)
        if 0 < pale.mean() <= 0.5:
            return pale, "the mask's pale pixels were taken as missing"
        return coloured if bright.all() else bright, "the mask's coloured pixels were taken as missing"
    faint = not bright.any() and top > 0 and top > low
    if faint and not where(lambda part: ((part > low) & (part < top)).any(axis=0)).any():
        return where(lambda part: part.max(axis=0) == top), f"the mask's pixels of value {top:g} were taken as missing"
    return bright, ""
