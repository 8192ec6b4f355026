import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from bpp.operators.convolution import Convolution
from bpp.operators.mask import Mask
from bpp.problem.data import DataTerm
from bpp.problem.noise.cauchy import Cauchy
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.problem import Problem
from bpp.problem.start import data_prox
from bpp.runtime.tensors import whole
from tests.helpers import dense, random

KERNEL = np.random.default_rng(0).random((3, 4)) / 6
BLOCK = slice(1, 6), slice(2, 7)


def build(scale=1, circular=False, masked=False, loss=None, clipped=None, kernel=KERNEL):
    shape = (8 // scale, 12 // scale)
    operator = Convolution(kernel, shape, scale, circular)
    operator = Mask(random(1, *shape, seed=5) > -0.5) @ operator if masked else operator
    measured, x = random(1, *shape, seed=1), random(1, *operator.domain, seed=2)
    measured = measured * operator.seen if masked else measured
    return (
        DataTerm(operator, measured, loss or Gaussian(0.03), clipped),
        dense(operator, kernel, scale),
        measured.flatten(),
        x,
    )


def columns(x, block):
    return torch.arange(x.numel()).view(x.shape)[:, *block].flatten()


def quadratic(matrix, measured, x, block, linear, curvature):
    """h(d) and its minimiser, by dense linear algebra."""
    part = matrix[:, columns(x, block)]
    hessian = part.T @ part + torch.diag((curvature * torch.ones_like(linear)).flatten())
    gradient = linear.flatten() + part.T @ (matrix @ x.flatten() - measured)
    return (lambda d: gradient @ d + 0.5 * d @ hessian @ d), torch.linalg.solve(hessian, -gradient)


@pytest.mark.parametrize(
    "case", [{"scale": 1}, {"scale": 2}, {"scale": 4}, {"kernel": np.ones((1, 1)), "masked": True}]
)
def test_closed_forms_equal_a_dense_solve_whatever_tau(case):
    data, matrix, measured, x = build(circular=True, **case)
    data.start(x, [])
    linear = random(*x.shape, seed=3)
    step = data.at(x, whole(x)).prox(linear, 0.07, tau=1e6, min_steps=1)
    assert torch.allclose(step.flatten(), quadratic(matrix, measured, x, whole(x), linear, 0.07)[1])


@given(
    st.integers(1, 2),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1e6, 1, 1e-3, 1e-8, 0]),
    st.integers(0, 99),
)
def test_the_inexact_prox_meets_the_tau_inequality(scale, circular, masked, metric, tau, seed):
    data, matrix, measured, x = build(scale, circular, masked)
    data.start(x, [])
    linear = random(1, 5, 5, seed=seed)
    curvature = 0.02 * (random(1, 5, 5, seed=seed + 1).exp() if metric else 1.0)
    step = data.at(x, BLOCK).prox(linear, curvature, tau, min_steps=1).flatten()
    model, exact = quadratic(matrix, measured, x, BLOCK, linear, curvature)
    assert model(step) <= 2 / (2 + tau) * model(exact) * (1 - 1e-12)
    assert tau > 0 or torch.allclose(step, exact, atol=1e-5)


def test_a_large_tau_stops_early():
    data, matrix, measured, x = build()
    data.start(x, [])
    linear = random(1, 5, 5)
    model, exact = quadratic(matrix, measured, x, BLOCK, linear, 0.02)
    assert model(data.at(x, BLOCK).prox(linear, 0.02, 1e6, min_steps=1).flatten()) > 0.999 * model(exact)


SIDES = random(1, 8, 12, seed=7).round().clamp(-1, 1).to(torch.int8)


def one_sided(residual):
    sides = SIDES.flatten()
    return (
        0.5
        * torch.where(sides > 0, residual.clamp(max=0), torch.where(sides < 0, residual.clamp(min=0), residual)) ** 2
    )


@pytest.mark.parametrize(
    ("case", "formula"),
    [
        ({"masked": True}, lambda r: 0.5 * r**2),
        ({"loss": Cauchy(0.3), "circular": True}, lambda r: torch.log(1 + r**2 / 0.09)),
        ({"clipped": SIDES}, one_sided),
    ],
)
def test_value_gradient_and_change_follow_the_formula(case, formula):
    data, matrix, measured, x = build(**case)

    def value(x):
        return formula(matrix @ x.flatten() - measured).sum()

    assert data.start(x, []) == pytest.approx(value(x).item())
    for seed in range(2):  # the second round needs the residual that `accept` updated
        local, step, moved = data.at(x, BLOCK), random(1, 5, 5, seed=seed), x.clone()
        moved[:, *BLOCK] += step
        assert torch.allclose(local.gradient(), torch.func.grad(value)(x)[:, *BLOCK])
        assert local.change(step) == pytest.approx((value(moved) - value(x)).item())
        local.accept(step)
        x = moved


def test_the_prox_with_clipped_pixels_equals_scipys_minimum():
    data, matrix, measured, x = build(clipped=SIDES)

    def model(z):
        z = torch.from_numpy(z).requires_grad_()
        value = one_sided(matrix @ z - measured).sum() + 0.05 * (z - x.flatten()).square().sum()
        return value.item(), torch.autograd.grad(value, z)[0].numpy()

    expected = minimize(model, x.flatten().numpy(), jac=True, method="L-BFGS-B", tol=1e-14).x
    assert np.allclose(data_prox(data, x, 10.0, tau=1e-10).flatten(), expected, atol=1e-4)


def test_cauchy_change_is_finite_when_a_huge_outlier_is_fitted():
    assert Cauchy(0.01).change(*torch.tensor([100.0, 0.0, -100.0])).item() == pytest.approx(-np.log(1e8), rel=1e-5)


def test_a_problem_lets_the_truth_lie_beyond_black_and_white_but_not_short_of_them():
    measured = torch.tensor([[[0.0, 1.0, 0.5]]])
    data = Problem(Convolution(np.ones((1, 1)), measured.shape), measured, Gaussian(0.03), clipped=True).data_term()
    assert data.start(torch.tensor([[[-1.0, 2.0, 0.5]]]), []) == 0
    assert data.start(torch.tensor([[[0.2, 0.6, 0.5]]]), []) == pytest.approx(0.1)
