"""Restorations whose results, in `pictures.npz`, came from release 0.1.0 (commit a9d67b3). Never regenerate them."""

import numpy as np

import bpp
from tests.helpers import photo

_GIVEN = {"simulate": True, "kernel": "gaussian:1.6", "max_sweeps": 6, "tol": 0}
_GAUSSIAN = {**_GIVEN, "noise": "gaussian", "noise_level": 0.03, "method": "fb-c-i", "sigma": 0.054, "rho": 0.06}
_PROBLEMS = {
    "deblur": _GAUSSIAN,
    "circular": {**_GAUSSIAN, "boundary": "circular"},
    "sr": {**_GAUSSIAN, "task": "sr", "scale": 2},
    "cauchy": {**_GIVEN, "noise": "cauchy", "noise_level": 0.01, "method": "gd-c-i", "sigma": 0.045, "rho": 120},
}
CASES = {
    **{f"{name}-{blocks}": {**options, "blocks": blocks} for name, options in _PROBLEMS.items() for blocks in (1, 4)},
    "defaults": {"simulate": True},
    "defaults-sr": {"simulate": True, "task": "sr"},
}


def restored(case, weights):
    return bpp.restore((photo(48, 56) / 255).astype(np.float32), weights=weights, **CASES[case]).image
