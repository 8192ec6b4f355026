"""Which pixels a mask's picture marks, in the ways that people draw them."""

import numpy as np
from numpy.typing import NDArray

from bpp._errors import require
from bpp.images.picture import Picture

_MOST_IN_BETWEEN = 0.25
"""The share of a drawn mask that is neither off nor on, as at soft edges."""


def marked_pixels(picture: Picture) -> tuple[NDArray[np.bool_], str]:
    """With a line on how it was read, unless it is plain white on black."""
    pixels = picture.pixels.astype(np.float32)
    top = pixels.max()
    shallow = top <= 255 and not picture.is_counts  # 8 bits, perhaps in a deeper file
    white = 1.0 if top <= 1 else 255.0 if shallow else picture.data_range()
    bright, coloured = pixels.max(axis=2) >= white / 2, np.ptp(pixels, axis=2) >= white / 2
    drawn = np.mean(np.abs(pixels / white - 0.5) < 0.35) <= _MOST_IN_BETWEEN
    if picture.alpha is not None and np.ptp(picture.alpha):
        opaque = picture.alpha >= picture.alpha.max() / 2
        if drawn and bright[opaque].any() and not bright[opaque].all():
            return bright & opaque, ""
        if drawn and (np.array_equal(bright, opaque) or np.array_equal(bright, ~opaque)) and not coloured.any():
            return bright, ""
        side = "opaque" if opaque.mean() <= 0.5 else "transparent"
        return opaque == (side == "opaque"), f"the mask's {side} pixels were taken as missing"
    if coloured.any() or np.ptp(pixels, axis=2).mean() > white / 50:
        flat = np.sort(np.unique(pixels.sum(axis=2), return_counts=True)[1])[-2:].sum() / bright.size
        require(
            drawn or flat >= 1 - _MOST_IN_BETWEEN,
            "the mask is a colour picture; draw the missing pixels in white on black",
        )
        pale = np.asarray(pixels.mean(axis=2) >= white / 2)
        if 0 < pale.mean() <= 0.5:
            return pale, "the mask's pale pixels were taken as missing"
        return coloured if bright.all() else bright, "the mask's coloured pixels were taken as missing"
    if not bright.any() and top > 0 and len(np.unique(pixels)) == 2:
        return pixels.max(axis=2) == top, f"the mask's pixels of value {top:g} were taken as missing"
    return bright, ""
