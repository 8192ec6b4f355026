"""A small restoration of every task and noise model, for comparing another device with the CPU."""

import numpy as np
from scipy import ndimage

from tests.helpers import photo, psnr


def restorations():
    random, clean = np.random.default_rng(0), photo(40, 40)
    soft = np.rint(ndimage.gaussian_filter(1.3 * clean, (1.5, 1.5, 0)) + random.normal(0, 2, clean.shape)).clip(0, 255)
    holed = np.where(random.random((40, 40)) < 0.02, np.nan, soft[..., 0] * 7)
    stars = np.full((128, 128), 5.0)
    stars[30, 30], stars[90, 70] = 1e6, 3e3
    stars = random.poisson(ndimage.gaussian_filter(stars, 1.5)).astype(np.float32)
    depths = np.exp(-(np.arange(-2.0, 3) ** 2))
    psf = np.einsum("i,j,k", depths, depths, depths) / depths.sum() ** 3
    volume = random.poisson(ndimage.convolve(np.moveaxis(clean, 2, 0).repeat(4, 0)[:, :24, :24] * 1.0, psf))
    simulated = {"image": clean, "simulate": True}
    return {
        "blind": {"image": soft.astype(np.uint8)},
        "shake": {"image": soft.astype(np.uint8), "kernel": "shake:9"},
        "deblur": {**simulated, "blocks": 2, "method": "fb-bb-i-vm"},
        "circular": {**simulated, "boundary": "circular"},
        "sr": {**simulated, "task": "sr"},
        "denoise": {"image": soft.astype(np.uint8), "task": "denoise"},
        "inpaint": {"image": clean, "task": "inpaint", "mask": random.random((40, 40)) < 0.3},
        "cauchy": {**simulated, "noise": "cauchy"},
        "anscombe": {**simulated, "noise": "poisson", "task": "denoise"},
        "stars": {"image": stars, "kernel": "gaussian:1.5", "noise": "poisson"},
        "missing": {"image": holed, "kernel": "gaussian:1.5", "nonnegative": True},
        "lens": {"image": soft.astype(np.uint8), "kernel": "lens:0.5,1,2"},
        "volume": {"image": volume.astype(np.uint16), "kernel": psf, "blocks": 2},
        **{method: {**simulated, "method": method} for method in ("gs-pnp", "dpir", "bcred")},
    }


def agreement(found, expected):
    """The PSNR between two results, in whatever units."""
    return psnr(*(np.nan_to_num(picture / np.nanmax(expected)).clip(0, 1) for picture in (found, expected)))
