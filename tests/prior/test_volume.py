import pytest
import torch

from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import halo_pixels
from bpp.prior.volume import VolumePotential, volume_blocks
from bpp.runtime.tensors import whole
from bpp.training.initial import to_gray
from tests.helpers import random

FRAME = slice(2, 12), slice(1, 18), slice(3, 19)


@pytest.mark.parametrize("grey", [True, False])
def test_it_is_the_mean_of_the_planes_potentials_over_the_three_directions_in_any_blocks(tiny, grey):
    weights, x = to_gray(tiny) if grey else tiny, random(1, 14, 20, 21)
    network, halo = FrozenNetwork(weights, dtype=torch.float64), halo_pixels("exact", weights.architecture)
    potential = VolumePotential(network, 0.1, 0.7, halo, False, FRAME, budget=10**9)

    def plain(x):
        planes = (plane for axis in range(3) for plane in x[0][FRAME].unbind(axis))
        return 0.7 / 3 * sum(network.residual(plane[None], 0.1).square().sum() / 2 for plane in planes)

    value, gradient = plain(x).item(), torch.autograd.grad(plain(x.requires_grad_()), x)[0]
    x = x.detach()
    for blocks in ([whole(x)], volume_blocks(x.shape[1:], FRAME, (2, 2, 2))):
        assert potential.start(x, blocks) == pytest.approx(value, rel=1e-10)
        for block in blocks[::7]:
            local, moved, step = potential.at(x, block), x.clone(), random(*x[:, *block].shape, seed=1)
            moved[:, *block] += step
            assert torch.allclose(local.gradient(), gradient[:, *block], rtol=0, atol=1e-10)
            assert local.change(step) == pytest.approx(plain(moved).item() - value, rel=1e-8)


def test_the_blocks_tile_the_canvas_and_are_cut_on_the_frames_grid():
    blocks, covered = volume_blocks((14, 20, 21), FRAME, (2, 2, 2)), torch.zeros(14, 20, 21)
    for block in blocks:
        covered[block] += 1
        assert all(part.start == 0 or (part.start - own.start) % 8 == 0 for part, own in zip(block, FRAME, strict=True))
    assert len(blocks) == 8 and (covered == 1).all()
