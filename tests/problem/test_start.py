import numpy as np
import pytest
import torch
from scipy import optimize, signal

from bpp.operators.convolution import Convolution
from bpp.operators.kernels import named_kernel
from bpp.problem import start
from bpp.problem.conjugate import ConjugateDirections
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.problem import Problem, degrade
from bpp.runtime.tensors import tiles
from tests.helpers import photo


@pytest.mark.parametrize("circular", [False, True])
def test_a_start_in_tiles_has_no_seams(monkeypatch, circular):
    clean = torch.from_numpy(photo(40, 200) / 255).permute(2, 0, 1).float()
    operator, noise = Convolution(named_kernel("motion:9,10"), clean.shape, circular=circular), Gaussian(0.02)
    problem = Problem(operator, degrade(clean, operator, noise, 0), noise)
    whole = problem.start(0.05)
    monkeypatch.setattr(start, "tiles", lambda shape: tiles(shape, side=110))
    assert (problem.start(0.05) - whole)[:, :, 80:130].abs().max() < 0.02


@pytest.mark.parametrize("name", ["gaussian:1.6", "disk:3"])
def test_a_hasty_fit_comes_nearly_as_close_to_the_minimum_in_half_of_the_steps(monkeypatch, name):
    clean, kernel, level = photo(96, 96, "camera", 100, 200) / 255, named_kernel(name), 0.002
    operator = Convolution(kernel, clean.shape)
    measured = degrade(torch.from_numpy(clean[None]), operator, Gaussian(0.01), 0)
    problem, steps, step = Problem(operator, measured, Gaussian(level)), [], ConjugateDirections.next
    monkeypatch.setattr(ConjugateDirections, "next", lambda *arguments: steps.append(1) or step(*arguments))

    def value(x):
        misfit = signal.convolve(x[0].numpy(), operator.kernel, "valid") - measured[0].numpy()
        squares = sum(np.diff(x[0], axis=axis, append=x[0].narrow(axis, -1, 1)) ** 2 for axis in (0, 1))
        return (misfit**2).sum() / 2 + level**2 * (np.sqrt(1 + squares / start._EDGE**2) - 1).sum()

    first = value(operator.backproject(measured))
    hasty, quick = value(problem.start(1, hasty=True)), len(steps)
    patient = value(problem.start(1))
    assert hasty - patient < 0.01 * (first - patient) and quick < (len(steps) - quick) / 2


def test_a_faint_fit_under_a_long_shake_ends_within_twice_the_noise_of_the_minimum():
    clean, level, share = photo(48, 48, "camera", 120, 230) / 255, 0.003, 0.3
    operator, noise = Convolution(named_kernel("motion:21,30"), clean.shape), Gaussian(level)
    measured = degrade(torch.from_numpy(clean[None]), operator, noise, 0)
    fit = Problem(operator, measured, noise).start(1, share)

    def value_and_gradient(flat):
        x = torch.tensor(flat.reshape(fit.shape), requires_grad=True)
        steps = x.diff(dim=1, append=x[:, -1:]) ** 2 + x.diff(dim=2, append=x[:, :, -1:]) ** 2
        variation = share**2 * (1 + steps / 0.02**2).sqrt().sum()
        variation.backward()
        misfit = (signal.convolve(flat.reshape(fit.shape[1:]), operator.kernel, "valid") - measured[0].numpy()) / level
        gradient = signal.correlate(misfit / level, operator.kernel) + x.grad[0].numpy()
        return (misfit**2).sum() / 2 + variation.item(), gradient.ravel()

    found = optimize.minimize(value_and_gradient, fit.numpy().ravel(), jac=True, method="L-BFGS-B", tol=1e-12)
    error = (fit - torch.from_numpy(found.x).view_as(fit))[:, *operator.frame]
    assert found.success and error.square().mean().sqrt() < 2 * level
