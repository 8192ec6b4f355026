"""PSNR and SSIM of a C×H×W picture clipped to 0 to 1, in tiles so that they need little memory.

Missing pixels, which are NaN, do not count. If all are, the PSNR is NaN.
"""

import math
from statistics import fmean

from torch import Tensor

from bpp.runtime.tensors import grow, tiles, total

_SSIM_REACH = 5
_HIGHEST_PSNR = 200.0  # stands for infinity, which JSON does not have


def psnr(picture: Tensor, reference: Tensor) -> float:
    from torchmetrics.image import PeakSignalNoiseRatio  # takes a second, so not at import

    metric = PeakSignalNoiseRatio(data_range=1.0, sync_on_compute=False)
    for tile in tiles(picture.shape):
        part, clean = picture[:, *tile].clamp(0, 1).cpu(), reference[:, *tile].cpu()
        known = (part + clean).isfinite()
        metric.update(part[known], clean[known])
    value = float(metric.compute())
    return _HIGHEST_PSNR if math.isinf(value) else value


def ssim(picture: Tensor, reference: Tensor) -> float | None:
    """None if the picture is too small for SSIM's window."""
    from torchmetrics.functional.image import structural_similarity_index_measure

    if picture.ndim > 3:  # a volume's is the mean over its planes
        scores = [ssim(*pair) for pair in zip(picture.unbind(1), reference.unbind(1), strict=True)]
        return fmean(known) if (known := [score for score in scores if score is not None]) else None
    if min(picture.shape[1:]) <= _SSIM_REACH:
        return None
    summed, count = 0.0, 0
    for tile in tiles(picture.shape, side=256):
        outer, inner = grow(tile, _SSIM_REACH, picture.shape)
        part = picture[None, :, *outer].clamp(0, 1)
        _, similarity = structural_similarity_index_measure(
            part, reference[None, :, *outer].to(part), data_range=1.0, return_full_image=True
        )
        own = similarity[0][:, *inner]
        summed, count = summed + total(own.nan_to_num(0)), count + int(own.isfinite().sum())
    return summed / count if count else None
