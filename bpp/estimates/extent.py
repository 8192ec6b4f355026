"""The range that a picture's values occupy."""

import numpy as np

from bpp.estimates.sampling import Array

_MARGIN = 0.05
_TAIL = 5e-4


def occupied(values: Array) -> tuple[float, float]:
    """Black and white for a flat sample of values. A few very bright ones, such as stars, lie beyond white.

    Each leaves a margin, unless the values pile up at it, as clipped ones do.
    """
    low, under, over, high = np.quantile(values, [_TAIL, 0.01, 0.99, 1 - _TAIL]).tolist()
    if over > under:
        low, high = max(low, under - 2 * (over - under)), min(high, over + 2 * (over - under))
    elif high == low:
        low, high = float(values.min()), float(values.max())
    margin = _MARGIN * (high - low)
    return low - margin * bool(low > values.min()), high + margin * bool(high < values.max())
