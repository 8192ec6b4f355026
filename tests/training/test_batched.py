import numpy as np
import pytest
import torch

import bpp
from bpp.prior.weights import load_weights
from bpp.training import losses
from bpp.training.batched import Problems, Squares
from bpp.training.defaults import TrainableDefaults
from bpp.training.denoiser import denoise
from bpp.training.losses import _drawn, batched_restoration_loss, prepare, restoration_loss
from bpp.training.problems import Example, Family
from tests.helpers import photo, random

SIDE = 24


def crops(count, side=SIDE):
    clean = torch.stack([torch.from_numpy(photo(side, side, top=30 * n) / 255).permute(2, 0, 1) for n in range(count)])
    return clean, random(*clean.shape).double(), torch.linspace(0.1, 0.9, count).double().view(-1, 1, 1, 1)


def drawn(scale):
    examples, _ = _drawn(crops(12), Family(["motion:5,30", "disk:2"], (0.01, 0.05), [scale], 0))
    assert {example.problem.operator.circular for example in examples} == {True, False}
    return examples, Problems.of(examples, [example.scene for example in examples], SIDE)


def dense(example):
    """A, as a matrix on one channel of the whole grid."""
    operator = example.problem.operator
    basis = torch.eye(SIDE**2, dtype=torch.float64).view(-1, SIDE, SIDE)
    return operator.apply(basis[:, : operator.domain[0], : operator.domain[1]]).flatten(1).T.numpy()


@pytest.mark.parametrize("scale", [1, 2, 3])
def test_the_gradient_and_the_step_agree_with_dense_linear_algebra(scale):
    examples, problems = drawn(scale)
    data, x = Squares(problems), random(*problems.scenes.shape).double()
    gradients = data.adjoint(data.residual(x))
    steps = data.step(gradients, torch.full((len(x), 1, 1, 1), 0.3, dtype=x.dtype))
    for example, point, gradient, step in zip(examples, x, gradients, steps, strict=True):
        matrix, measured = dense(example), example.problem.measured.flatten(1).T.numpy()
        expected = matrix.T @ (matrix @ point.flatten(1).T.numpy() - measured)
        assert np.allclose(gradient.flatten(1).T, expected)
        exact = -np.linalg.solve(0.3 * np.eye(SIDE**2) + matrix.T @ matrix, expected)
        error = np.linalg.norm(step.flatten(1).T.numpy() - exact) / np.linalg.norm(exact)
        assert error < (1e-9 if example.problem.operator.circular else 0.05)  # an open border's prox is inexact


@pytest.mark.parametrize("scale", [1, 2])
def test_the_steps_derivative_is_the_finite_difference(scale):
    examples, _ = drawn(scale)
    circular = [example for example in examples if example.problem.operator.circular]
    problems = Problems.of(circular, [example.scene for example in circular], SIDE)
    curvature = torch.full((len(circular), 1, 1, 1), 0.3, dtype=torch.float64, requires_grad=True)
    gradient = random(*problems.scenes.shape).double().requires_grad_()
    assert torch.autograd.gradcheck(Squares(problems).step, (gradient, curvature), fast_mode=True)


@pytest.mark.parametrize("scale", [1, 2])
def test_the_loss_and_its_gradient_are_those_of_one_problem_at_a_time(scale, monkeypatch):
    monkeypatch.setattr(Example, "prior_wraps", False)
    monkeypatch.setattr(losses, "_START_JITTER", 0.0)
    monkeypatch.setattr(losses, "_EXTRA_SWEEPS", (1,))
    monkeypatch.setattr(losses, "_denoised_half", lambda batch, random: batch)
    weights, family = load_weights("bundled"), Family(["motion:5,30", "disk:2"], (0.01, 0.05), [scale], 0)
    unet, defaults = weights.network().student_grad.model, TrainableDefaults(weights, (2, 2))
    batch = tuple(part.float() for part in crops(9))

    def denoiser(x, sigma, halo=0):
        return denoise(unet, x, sigma, torch.float32, halo)

    single = restoration_loss(denoiser, batch, 0.2, family, defaults)
    together = batched_restoration_loss(denoiser, prepare(batch, family, defaults), 0.2, defaults)
    assert together.item() == pytest.approx(single.item(), rel=0.005)
    one, other = (torch.autograd.grad(loss, unet.m_head.weight)[0] for loss in (single, together))
    assert (one - other).norm() < 0.05 * one.norm()


def test_what_cannot_be_batched_is_refused():
    with pytest.raises(bpp.InputError, match="for the loss restoration"):
        bpp.GSDenoiserModule(batched=True)
    with pytest.raises(bpp.InputError, match="24 divides"):
        bpp.GSDenoiserModule(loss="restoration", batched=True).require_crops_fit(64)
