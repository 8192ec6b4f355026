import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize

from bpp.operators.convolution import Convolution
from bpp.operators.mask import Mask
from bpp.problem.data import DataTerm
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.poisson import Counts, Poisson
from bpp.problem.units import Units
from bpp.runtime.tensors import whole
from tests.helpers import dense, random

KERNEL = np.random.default_rng(0).dirichlet(np.ones(12)).reshape(3, 4)
COUNTS = Counts(gain=0.05, offset=0.1, read_noise=0.04)
NOISE = Poisson(0.2, COUNTS)
BLOCK = slice(1, 6), slice(2, 7)


def build(noise=NOISE, scale=1, floor=None):
    operator = Mask(random(1, 8 // scale, 8 // scale, seed=5) > -1) @ Convolution(
        KERNEL, (8 // scale, 8 // scale), scale
    )
    scene, x = (COUNTS.offset + random(1, *operator.domain, seed=seed).abs() ** 3 / 3 for seed in (1, 2))
    measured = NOISE.simulate(operator.apply(scene), torch.Generator().manual_seed(0)).clamp(min=NOISE.lowest)
    data = DataTerm(operator, measured, noise, floor=None if floor is None else torch.full_like(x, floor))
    return data, dense(operator, KERNEL, scale).numpy(), measured.flatten().numpy(), x


def likelihood(matrix, measured, x):
    """SciPy's gamma density in the mean is Poisson's for a count that need not be whole."""
    seen = matrix.any(axis=1)
    photons = lambda v: (v - COUNTS.offset) / COUNTS.gain + (COUNTS.read_noise / COUNTS.gain) ** 2 + 0.5  # noqa: E731
    mean, count = photons(matrix @ np.ravel(x))[seen], photons(measured)[seen]
    return NOISE.level**2 * np.sum(stats.gamma.logpdf(count, count + 1) - stats.gamma.logpdf(mean, count + 1))


@pytest.mark.parametrize("scale", [1, 2])
def test_the_value_and_its_change_are_the_negative_log_likelihood(scale):
    data, matrix, measured, x = build(scale=scale)
    assert data.start(x, []) == pytest.approx(likelihood(matrix, measured, x))
    step, moved = random(1, 5, 5).abs(), x.clone()
    moved[:, *BLOCK] += step
    change = likelihood(matrix, measured, moved) - likelihood(matrix, measured, x)
    assert data.at(x, BLOCK).change(step) == pytest.approx(change)


@pytest.mark.parametrize("lowered", [0, 0.4])  # the second reaches the parabola under no light
def test_the_gradient_matches_finite_differences(lowered):
    data, _, _, x = build()
    x = x - lowered
    units = 1e-6 * torch.eye(x.numel(), dtype=x.dtype).view(-1, *x.shape)
    expected = torch.tensor([(data.start(x + h, []) - data.start(x - h, [])) / 2e-6 for h in units], dtype=x.dtype)
    data.start(x, [])
    assert torch.allclose(data.at(x, BLOCK).gradient(), expected.view(x.shape)[:, *BLOCK], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("noise", [NOISE, Gaussian(0.1)])
@pytest.mark.parametrize("tau", [1e6, 1, 1e-8])
def test_the_bounded_prox_meets_the_tau_inequality_against_scipy(noise, tau):
    data, matrix, measured, x = build(noise, floor=COUNTS.offset)
    linear, here = 0.3 * random(*x.shape, seed=3), x.flatten().numpy()

    def model(step):
        squares = lambda z: 0.5 * np.sum((matrix @ z - measured)[matrix.any(axis=1)] ** 2)  # noqa: E731
        loss = (lambda z: likelihood(matrix, measured, z)) if noise is NOISE else squares
        return linear.flatten().numpy() @ step + 0.25 * step @ step + loss(here + step) - loss(here)

    best = minimize(model, 0 * here, method="L-BFGS-B", bounds=[(COUNTS.offset - v, None) for v in here], tol=1e-12)
    assert np.isclose(here + best.x, COUNTS.offset).any()
    data.start(x, [])
    step = data.at(x, whole(x)).prox(linear, 0.5, tau, min_steps=1)
    assert (x + step).min() >= COUNTS.offset - 1e-12
    assert model(step.flatten().numpy()) <= 2 / (2 + tau) * best.fun * (1 - 1e-7)


def test_simulated_counts_have_the_detectors_mean_and_variance():
    counted = NOISE.simulate(torch.full((200_000,), 0.6), torch.Generator().manual_seed(0))
    assert counted.mean().item() == pytest.approx(0.6, rel=0.005)
    assert counted.var().item() == pytest.approx(0.05 * 0.5 + 0.04**2, rel=0.02)


@pytest.mark.parametrize("photons", [0.3, 1, 5, 60])
def test_the_inverse_of_anscombes_transform_is_unbiased(photons):
    units, every = Units(0.5, 20, Counts(4.0, 100.0), stabilised=True), np.arange(300.0)
    mean = units.inward(torch.from_numpy(100 + 4 * every)).double() @ torch.from_numpy(
        stats.poisson.pmf(every, photons)
    )
    assert (units.outward(mean).item() - 100) / 4 == pytest.approx(photons, abs=0.02)
