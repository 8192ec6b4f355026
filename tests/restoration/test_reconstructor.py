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


@pytest.mark.parametrize("physics", [dinv.Decolorize(), dinv.Upsampling(SIZE, "bicubic", 2)])
def test_other_physics_are_refused_by_name(physics):
    with pytest.raises(bpp.InputError, match=type(physics).__name__):
        bpp.BlockPHILAReconstructor()(CLEAN, physics)


@pytest.mark.parametrize("shape", [(24, 24), (1, 24, 24), (1, 3, 24, 24)])
def test_inpainting_takes_a_mask_of_any_rank(shape):
    seen = (torch.rand(24, 24, generator=torch.Generator().manual_seed(0)) > 0.3).float()
    x = torch.from_numpy(photo(24, 24) / 255).permute(2, 0, 1)[None].float()
    physics = deepinv.physics.Inpainting((3, 24, 24), seen.expand(shape))
    assert psnr(bpp.BlockPHILAReconstructor(max_sweeps=1)(x * seen, physics), x) > 25
