import numpy as np
import pytest
import torch
from scipy import optimize, signal

from bpp.operators.volume import VolumeBlur
from bpp.problem.multiplicative import multiplicative_fit
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.poisson import Counts, Poisson


@pytest.mark.parametrize("noise", [Poisson(0.1, Counts(0.01)), Gaussian(0.1)], ids=["photons", "gaussian"])
@pytest.mark.parametrize("background", [0, 0.2])
def test_the_fit_reaches_scipys_minimum(noise, background):
    random = np.random.default_rng(0)
    psf = random.random((3, 3, 3)) ** 4
    psf /= psf.sum()
    measured = random.poisson(100 * signal.convolve(2 * random.random((6, 7, 8)) ** 3 + background, psf, "valid")) / 100

    def objective(root):
        root = root.reshape(6, 7, 8)
        predicted, counted = signal.convolve(root**2 + background, psf, "valid", "direct"), measured + 0.005
        likelihood = predicted - measured - counted * np.log((predicted + 0.005) / counted)
        loss = likelihood if isinstance(noise, Poisson) else (predicted - measured) ** 2 / 2
        return loss.sum() + 0.01 * sum((np.diff(root, axis=axis) ** 2).sum() for axis in range(3))

    best = optimize.minimize(objective, np.full(6 * 7 * 8, 0.7), method="L-BFGS-B", options={"maxfun": 10**5})
    fit = multiplicative_fit(
        VolumeBlur(psf, measured.shape), torch.from_numpy(measured)[None], noise, None, 0.01, 300, background
    )
    assert objective((fit - background).clamp(min=0).sqrt().numpy()) == pytest.approx(best.fun, rel=1e-3)
