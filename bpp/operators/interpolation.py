"""Filling the holes of an image."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.runtime.storage import in_strips, joined


def fill_holes(picture: Tensor, seen: Tensor) -> Tensor:
    """A new tensor, in which what was not seen is the local mean of what was in its plane, from coarse to fine."""
    if picture.ndim > 3:
        return fill_holes(picture.flatten(0, -3), seen.expand_as(picture).flatten(0, -3)).view(picture.shape)
    channels, height, width = picture.shape
    if seen.all() or height == width == 1:
        return in_strips(lambda part, known: part.where(known, 0), picture, seen)

    def halved(values: Tensor, rows: slice) -> Tensor:
        fine = slice(2 * rows.start, 2 * rows.stop)
        return F.avg_pool2d(values[:, fine].to(picture.dtype).where(seen[:, fine], 0), 2, ceil_mode=True)

    shape = channels, (height + 1) // 2, width
    coarse = joined(lambda rows: halved(picture, rows) / halved(seen, rows).clamp(min=1e-6), shape)
    coarse = fill_holes(coarse, joined(lambda rows: halved(seen, rows) > 0, shape))

    def strip(rows: slice) -> Tensor:
        position = ((np.arange(height)[rows] + 0.5) * shape[1] / height - 0.5).clip(0, shape[1] - 1)
        indices = (torch.from_numpy(end(position)).long().to(coarse.device) for end in (np.floor, np.ceil))
        above, below = (coarse.index_select(1, index) for index in indices)
        lines = above.lerp_(below, torch.from_numpy(position[:, None] % 1).to(coarse))
        guess = F.interpolate(lines[None], (len(position), width), mode="bilinear")[0]
        return torch.where(seen[:, rows], picture[:, rows], guess)

    return joined(strip, picture.shape)
