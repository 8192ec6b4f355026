import deepinv
import pytest
import torch

import bpp
from bpp.prior.weights import load_weights
from tests.helpers import photo, psnr, random

CLEAN = torch.from_numpy(photo(64, 72) / 255).permute(2, 0, 1)[None].float()
NOISY = CLEAN + 0.05 * random(*CLEAN.shape).float()


class Smoother(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.taps = torch.nn.Parameter(torch.full((3, 1, 3, 3), 1 / 9))

    def forward(self, x, sigma):
        return torch.conv2d(torch.nn.functional.pad(x, (1, 1, 1, 1), "replicate"), self.taps, groups=3)


def test_it_is_deepinvs_denoiser_with_a_level_for_each_item_and_keeps_to_a_budget():
    prior, theirs = bpp.Prior(), load_weights("bundled").network()
    both = prior(NOISY.expand(2, -1, -1, -1), torch.tensor([0.05, 0.1]))
    assert isinstance(prior, deepinv.models.Denoiser)
    for ours, level in zip(both, (0.05, 0.1), strict=True):
        assert torch.allclose(ours, theirs(NOISY.clone(), level)[0], atol=1e-4)
    assert 45 < psnr(bpp.Prior(max_memory="8MB")(NOISY, 0.05), both[0].clamp(0, 1)) < 100


def test_its_term_has_the_value_and_the_gradient_of_ones_own_network():
    network, x, block = Smoother(), NOISY[0], (slice(0, 32), slice(40, 72))
    term = bpp.Prior(network).term(sigma=0.05, rho=3, like=x)
    leaf = x.clone().requires_grad_()
    value = 3 / 2 * (leaf - network(leaf[None], 0.05)[0]).square().sum()
    assert term.start(x, [(slice(0, 64), slice(0, 72))]) == pytest.approx(value.item(), rel=1e-5)
    assert torch.allclose(term.at(x, block).gradient(), torch.autograd.grad(value, leaf)[0][:, *block], atol=1e-5)


def test_ones_own_network_restores_in_blocks_and_is_left_as_it_was():
    network, noisy, clean = Smoother(), NOISY.tile(2, 2), CLEAN.tile(2, 2)  # about 2 MB of working memory
    result = bpp.restore(noisy, task="denoise", noise_level=0.05, weights=network, max_memory="1MB", reference=clean)
    assert result.psnr > psnr(noisy, clean) + 1 and result.settings["weights"] == "network"
    assert result.settings["blocks"] != [1, 1] and network.taps.grad is None and network.taps.requires_grad


@pytest.mark.parametrize(
    ("network", "options", "cause"),
    [
        (lambda x, sigma: x[:, :1], {}, "like its input"),
        (lambda x, sigma: x.detach(), {}, "differentiable"),
        (Smoother(), {"halo": "exact"}, "receptive radius"),
        (Smoother(), {"precision": "bf16"}, "autocast"),
    ],
)
def test_a_network_that_cannot_serve_is_refused(network, options, cause):
    with pytest.raises(bpp.InputError, match=cause):
        bpp.restore(NOISY, task="denoise", noise_level=0.05, weights=network, **options)
