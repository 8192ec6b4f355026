from pathlib import Path

import deepinv
import pytest
import torch
from deepinv import physics as dinv
from torch.utils.data import DataLoader

import bpp
from tests.helpers import photo, psnr

SIZE = (3, 48, 54)
CLEAN = torch.from_numpy(photo(*SIZE[1:]) / 255).permute(2, 0, 1)[None].float()
PSF = torch.tensor([[1.0, 3, 0, 0], [0, 4, 1, 0], [0, 0, 2, 1], [0, 0, 0, 1]])[None, None] / 13

PHYSICS = {
    "valid": lambda: dinv.Blur(PSF),
    "circular": lambda: dinv.Blur(PSF, padding="circular"),
    "reflect": lambda: dinv.Blur(PSF, padding="reflect"),
    "fft, sum 2": lambda: dinv.BlurFFT(SIZE, 2 * PSF),
    "bicubic": lambda: dinv.Downsampling(SIZE, "bicubic", 2),
    "valid by 2": lambda: dinv.Downsampling(SIZE, PSF, 2, padding="valid"),
    "no filter": lambda: dinv.Downsampling(SIZE, None, 2),
    "uneven": lambda: dinv.Downsampling(SIZE, PSF, 4),
    "inpainting": lambda: dinv.Inpainting(SIZE, 0.6, pixelwise=False),
    "denoising": dinv.Denoising,
}


@pytest.mark.parametrize("name", PHYSICS)
def test_the_result_explains_the_measurements(name):
    torch.manual_seed(0)
    physics = PHYSICS[name]()
    physics.set_noise_model(dinv.GaussianNoise(0.005))
    y = physics(CLEAN)
    restored = bpp.BlockPHILAReconstructor()(y, physics)
    assert restored.shape == CLEAN.shape
    iterate = bpp.BlockPHILAReconstructor(final_denoise=False)(y, physics)
    inner = slice(1 if name == "uneven" else 0, None)  # there the border is taken as open, and deepinv's wraps
    assert (physics.A(iterate) - y)[..., inner, inner].std() < 0.006
    assert psnr(restored, CLEAN) > (19 if name == "uneven" else 25)


def test_it_works_in_deepinvs_test():
    physics = dinv.Blur(PSF, padding="circular", noise_model=dinv.GaussianNoise(0.02))
    loader = DataLoader([(CLEAN[0], physics(CLEAN)[0])] * 2, batch_size=2)
    scores = deepinv.test(bpp.BlockPHILAReconstructor(), loader, physics, show_progress_bar=False, verbose=False)
    assert scores["PSNR"] > scores["PSNR no learning"] + 3


class Mirrored(dinv.Denoising):
    def A(self, x, **kwargs):
        return x.flip(-1)

    A_adjoint = A


class WithRoughAdjoint(Mirrored):
    def A_adjoint(self, y, **kwargs):
        return y


def sampled_lines():
    return (torch.rand(32, generator=torch.Generator().manual_seed(0)) < 0.5).index_fill(0, torch.arange(13, 19), True)


COLOUR, GREY = CLEAN[..., :32, :32], CLEAN[:, :1, :32, :32]
OTHERS = {
    "demosaicing": (COLOUR, lambda: dinv.Demosaicing((3, 32, 32))),
    "mri": (torch.cat([GREY, 0 * GREY], 1), lambda: dinv.MRI(sampled_lines().float().expand(32, 32))),
    "tomography": (GREY, lambda: dinv.Tomography(12, 32, normalize=True)),
    "a filter for each colour": (COLOUR, lambda: dinv.Blur(torch.cat([PSF, PSF.mT, PSF], 1), padding="circular")),
    "composed": (COLOUR, lambda: dinv.Inpainting((3, 32, 32), 0.7) * dinv.Blur(PSF, padding="circular")),
    "stacked": (GREY, lambda: dinv.stack(dinv.Inpainting((1, 32, 32), 0.3), dinv.Downsampling((1, 32, 32), "bicubic"))),
    "a subclass": (COLOUR, Mirrored),
    "a rough adjoint": (COLOUR, WithRoughAdjoint),
}


@pytest.mark.parametrize("name", OTHERS)
def test_any_linear_physics_is_solved(name):
    torch.manual_seed(0)
    x, physics = OTHERS[name][0], OTHERS[name][1]()
    restored = bpp.BlockPHILAReconstructor(max_sweeps=6)(physics(x), physics)
    assert restored.shape == x.shape and psnr(restored, x) > 27


def test_each_item_of_a_batch_gets_its_own_mask_and_its_own_log():
    x = torch.cat([GREY, 0 * GREY], 1).expand(2, -1, -1, -1)
    physics = dinv.MRI(torch.stack([sampled_lines().float().expand(32, 32), torch.ones(32, 32)])[:, None])
    restored = bpp.BlockPHILAReconstructor(max_sweeps=2, log_dir="logs")(physics(x), physics)
    assert 25 < psnr(restored[0], x[0]) < psnr(restored[1], x[1]) - 3
    assert len(list(Path("logs").glob("*/*/events.*"))) == 2


def test_physics_that_is_not_linear_is_refused_by_name():
    with pytest.raises(bpp.InputError, match="Haze is not a LinearPhysics"):
        bpp.BlockPHILAReconstructor()(CLEAN, dinv.Haze())


def test_exact_physics_keeps_bright_points():
    x = torch.full((1, 1, 48, 48), 0.2) + torch.linspace(0, 0.1, 48)
    x[..., [10, 24, 40], [30, 8, 40]] = 1
    physics = dinv.Denoising(dinv.GaussianNoise(0.01))
    assert bpp.BlockPHILAReconstructor()(physics(x), physics)[x == 1].min() > 0.9


@pytest.mark.parametrize("shape", [(24, 24), (1, 24, 24), (1, 3, 24, 24)])
def test_inpainting_takes_a_mask_of_any_rank(shape):
    seen = (torch.rand(24, 24, generator=torch.Generator().manual_seed(0)) > 0.3).float()
    x = torch.from_numpy(photo(24, 24) / 255).permute(2, 0, 1)[None].float()
    physics = deepinv.physics.Inpainting((3, 24, 24), seen.expand(shape))
    assert psnr(bpp.BlockPHILAReconstructor(max_sweeps=1)(x * seen, physics), x) > 25
