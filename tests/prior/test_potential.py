import pytest
import torch

from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential, halo_pixels
from bpp.prior.weights import load_weights
from bpp.runtime.tensors import partition, whole
from bpp.training.initial import to_gray
from tests.helpers import random


def exact(weights):
    return Potential(FrozenNetwork(weights, dtype=torch.float64), 0.1, 0.7, halo_pixels("exact", weights.architecture))


def test_value_and_gradient_equal_deepinvs():
    weights, x = load_weights("bundled"), (0.5 + 0.1 * random(3, 40, 48)).float()
    potential, theirs = Potential(FrozenNetwork(weights), 0.05), weights.network()
    assert potential.start(x, [whole(x)]) == pytest.approx(theirs.potential(x[None], 0.05).item(), rel=1e-4)
    assert torch.allclose(
        potential.at(x, whole(x)).gradient(), theirs.potential_grad(x[None].clone(), 0.05)[0], atol=2e-5
    )
    assert torch.allclose(potential.denoise(x, [whole(x)]), theirs(x[None].clone(), 0.05)[0], atol=2e-5)


@pytest.mark.parametrize(
    ("gray_weights", "shape"), [(False, (3, 13, 21)), (False, (1, 9, 7)), (True, (3, 1, 1)), (True, (1, 16, 11))]
)
def test_the_gradient_equals_finite_differences(tiny, gray_weights, shape):
    potential, x, direction = exact(to_gray(tiny) if gray_weights else tiny), random(*shape), random(*shape, seed=1)
    above, below = (potential.start(x + sign * 1e-6 * direction, [whole(x)]) for sign in (1, -1))
    assert (potential.at(x, whole(x)).gradient() * direction).sum().item() == pytest.approx(
        (above - below) / 2e-6, rel=1e-6
    )


@pytest.mark.parametrize("shape", [(3, 16, 320), (3, 333, 13)])
def test_with_the_exact_halo_a_block_equals_the_whole_picture(tiny, shape):
    potential, x = exact(tiny), random(*shape)
    value, gradient = potential.start(x, [whole(x)]), potential.at(x, whole(x)).gradient()
    blocks = partition(x.shape, *((1, 7) if shape[2] > shape[1] else (7, 1)), grid=8)
    assert potential.start(x, blocks) == pytest.approx(value, rel=1e-12)
    for block in blocks:
        local, moved = potential.at(x, block), x.clone()
        step = random(*x[:, *block].shape, seed=1)
        moved[:, *block] += step
        assert torch.allclose(local.gradient(), gradient[:, *block], rtol=0, atol=1e-12)
        assert local.change(step) == pytest.approx(potential.start(moved, [whole(x)]) - value, rel=1e-10)


def test_a_halo_of_16_only_approximates(tiny):
    potential, x, block = exact(tiny), random(3, 16, 320), (slice(0, 16), slice(128, 192))
    gradient = potential.at(x, block).gradient()
    potential.halo = 16
    assert 1e-9 < (potential.at(x, block).gradient() - gradient).norm() / gradient.norm() < 0.1


def test_bfloat16_stays_close():
    weights, x = load_weights("bundled"), (0.5 + 0.05 * random(3, 32, 32)).float()
    full, half = (
        Potential(FrozenNetwork(weights, dtype=dtype), 0.05).at(x, whole(x)).gradient()
        for dtype in (torch.float32, torch.bfloat16)
    )
    assert 0 < (half - full).norm() / full.norm() < 0.03


def test_only_the_patch_goes_to_the_networks_device(tiny):
    assert FrozenNetwork(tiny, "meta").residual(torch.zeros(3, 9, 9), 0.1).device.type == "meta"


def test_the_final_denoising_by_blocks_equals_that_of_the_whole_picture(tiny):
    potential = Potential(FrozenNetwork(tiny, dtype=torch.float64), 0.1, halo=halo_pixels("exact", tiny.architecture))
    x = random(3, 8, 400)
    assert torch.allclose(potential.denoise(x, partition(x.shape, 1, 4, grid=8)), potential.denoise(x, [whole(x)]))


def test_a_circular_prior_is_that_of_one_tile_among_its_copies(tiny):
    plain, x = exact(tiny), random(3, 16, 320)
    wrapped = Potential(plain.network, plain.sigma, plain.weight, plain.halo, circular=True)
    tiled, tile = x.repeat(1, 17, 3), (slice(128, 144), slice(320, 640))
    value, gradient = plain.start(tiled, [tile]), plain.at(tiled, tile).gradient()
    for blocks in ([whole(x)], partition(x.shape, 2, 5, grid=8)):
        assert wrapped.start(x, blocks) == pytest.approx(value, rel=1e-10)
        for block in blocks[:: len(blocks) - 1 or 1]:
            local, moved, step = wrapped.at(x, block), x.clone(), random(*x[:, *block].shape, seed=1)
            moved[:, *block] += step
            assert torch.allclose(local.gradient(), gradient[:, *block], rtol=0, atol=1e-10)
            assert local.change(step) == pytest.approx(wrapped.start(moved, [whole(x)]) - value, rel=1e-8)
