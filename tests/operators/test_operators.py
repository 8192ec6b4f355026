"""Every operator and their compositions, in two and three dimensions, against matrices that SciPy and NumPy make."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from bpp.operators.convolution import Convolution
from bpp.operators.field import KernelField
from bpp.operators.functions import Functions
from bpp.operators.mask import Mask
from bpp.operators.spectrum import WEAK
from bpp.operators.subsampling import Subsampling
from bpp.operators.volume import VolumeBlur
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.problem import Problem
from bpp.runtime.tensors import partition
from tests.helpers import random, varying_blur


def part(name, sides):
    """An operator whose measurements have these sides, and what it does to an array."""
    kernel = np.random.default_rng(0).random((3, 2, 3)[: len(sides)])
    if name == "circular":
        return Convolution(kernel, sides, circular=True), lambda x: ndimage.convolve(x, kernel, mode="wrap")
    if name == "open":
        operator = Convolution(kernel, sides)
        return operator, lambda x: ndimage.convolve(x, kernel)[operator.frame]
    if name == "volume":
        operator = VolumeBlur(kernel / kernel.sum(), sides)
        operator._tile_sides = (3, 2, 2)
        return operator, lambda x: ndimage.convolve(x, kernel / kernel.sum())[operator.frame]
    if name.endswith("field"):
        psfs, mode = np.random.default_rng(0).random((2, 3, 3, 2)), "wrap" if name == "circular-field" else "constant"
        operator = KernelField(psfs / psfs.sum(axis=(2, 3), keepdims=True), sides, circular=mode == "wrap")
        return operator, lambda x: varying_blur(x, operator.psfs, operator.frame, mode)[operator.frame]
    if name == "subsampling":
        return Subsampling(tuple(2 * side for side in sides), 2), lambda x: x[(slice(None, None, 2),) * len(sides)]
    if name == "mask":
        seen = random(1, *sides, seed=3) > -0.5
        return Mask(seen), lambda x: x * seen[0].numpy()
    operator = Functions(lambda x: x.cumsum(0), lambda y: y[::-1].cumsum(0)[::-1], np.zeros(sides))
    return operator, lambda x: x.cumsum(0) / operator.gain


def composed(names, dimensions):
    """The operator, its matrix, and the shape of its measurements."""
    sides = (4, 3, 2)[:dimensions]
    operator, function = part(names[0], sides)
    functions = [function]
    for name in names[1:]:
        inner, function = part(name, operator.domain)
        operator, functions = operator @ inner, [function, *functions]
    columns = []
    for x in np.eye(np.prod(operator.domain)).reshape(-1, *operator.domain):
        for function in functions:
            x = function(x)
        columns.append(x.ravel())
    return operator, torch.from_numpy(np.array(columns).T), (1, *sides)


CHAINS = [
    *("circular", "open", "subsampling", "mask", "subsampling circular", "subsampling open", "mask open"),
    *("mask subsampling open", "mask subsampling circular", "open circular", "circular mask", "mask mask"),
    "subsampling subsampling",
]
CASES = [(chain, count) for chain in CHAINS for count in (2, 3)]
CASES += [(chain, 2) for chain in ("functions", "mask functions", "functions open")]
CASES += [(chain, 2) for chain in ("field", "circular-field", "mask subsampling field", "subsampling circular-field")]
CASES += [(chain, 3) for chain in ("volume", "mask volume")]


@pytest.mark.parametrize(("chain", "dimensions"), CASES)
def test_the_dot_test_and_every_block_against_a_dense_matrix(chain, dimensions):
    operator, matrix, shape = composed(chain.split(), dimensions)
    x, y = random(1, *operator.domain), random(*shape, seed=1)
    assert (operator.apply(x) * y).sum().item() == pytest.approx((x * operator.adjoint(y)).sum().item(), abs=1e-5)
    assert torch.allclose(operator.apply(x).flatten(), matrix @ x.flatten(), atol=1e-5)
    for block in partition(x.shape, *(2,) * dimensions):
        local, step, change = operator.restrict(block, x), torch.zeros_like(x), torch.zeros_like(y)
        step[:, *block] = x[:, *block]
        local.add_to(change, local.apply(x[:, *block]))
        assert torch.allclose(change.flatten(), matrix @ step.flatten(), atol=1e-5)
        assert torch.allclose(local.adjoint(local.take(y)), (matrix.T @ y.flatten()).view_as(x)[:, *block], atol=1e-5)


@pytest.mark.parametrize(("chain", "dimensions"), CASES)
def test_the_prox_and_the_start_work_through_each(chain, dimensions):
    operator, matrix, shape = composed(chain.split(), dimensions)
    x, linear = random(1, *operator.domain), random(1, *operator.domain, seed=2)
    measured = operator.apply(0.5 + 0.1 * random(1, *operator.domain, seed=4))
    problem = Problem(operator, measured, Gaussian(0.01))
    data = problem.data_term()
    data.start(x, [])
    step = data.at(x, partition(x.shape, *(1,) * dimensions)[0]).prox(linear, 0.5, 1e-9, 1)
    gradient = linear.flatten() + matrix.T @ (matrix @ x.flatten() - measured.flatten())
    exact = -torch.linalg.solve(matrix.T @ matrix + 0.5 * torch.eye(x.numel()), gradient)
    assert measured.shape == shape and torch.allclose(step.flatten(), exact, atol=1e-3)
    assert (operator.apply(problem.start(0.01)) - measured).abs().max() < 0.1 * measured.abs().max()


def test_a_blur_with_a_stride_and_a_mask_keeps_its_reach_and_its_closed_form():
    blur = Convolution(np.ones((3, 5)), (8, 8), circular=True)
    reduced, x = Subsampling((8, 8), 2) @ blur, random(1, 8, 8)
    assert (Mask(random(1, 4, 4) > 0) @ reduced).reach == (2, 4)
    assert reduced.restrict(partition(x.shape, 1, 1)[0], x).has_closed_form


def test_the_summary_of_an_unknown_operator_is_near_that_of_its_singular_values():
    values = np.exp(-np.linspace(0, 5, 64 * 64)).reshape(64, 64) * 7
    operator, power = Functions(values.__mul__, values.__mul__, values), values**2 / (values**2).mean()
    assert operator.gain == pytest.approx((values**2).mean() ** 0.5, rel=0.1)
    assert operator.summary.norm * operator.gain == pytest.approx(7, rel=0.02)
    assert operator.summary.lost == pytest.approx(1 - (1 + WEAK) * (power / (power + WEAK)).mean(), abs=0.05)
