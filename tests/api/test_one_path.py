"""The entry points prepare an image in one way, and say what they do with each option."""

from dataclasses import fields

import deepinv
import lightning
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from torch.utils.data import DataLoader

import bpp
from bpp.operators.kernels import named_kernel
from tests.helpers import camera, found, photo, psnr, random

CLEAN, KERNEL = photo(48, 48, "camera", 90, 200) / 255, named_kernel("gaussian:1.2")
BLURRED = ndimage.convolve(CLEAN, KERNEL, mode="wrap") + 0.01 * random(48, 48).numpy()


@pytest.mark.parametrize(("black", "span"), [(0, 0.03), (0, 4095), (0.8, 0.1), (1000, 300)])
def test_the_four_entry_points_agree_on_dim_deep_and_offset_data(cli, black, span):
    image = (black + span * BLURRED).astype(np.float32)
    batch, common = torch.from_numpy(image)[None, None], {"noise": "gaussian", "max_sweeps": 2}
    settings = bpp.Settings(kernel="gaussian:1.2", boundary="circular", **common)
    first = bpp.restore(image, settings)
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    ((predicted,),) = trainer.predict(bpp.RestorationModule(settings), DataLoader(batch))
    physics = deepinv.physics.Blur(torch.from_numpy(KERNEL).float()[None, None], "circular")
    reconstructed = bpp.BlockPHILAReconstructor(noise_level="auto", **common)(batch, physics)
    tifffile.imwrite("a.tif", image)
    cli(
        *[
            "--image",
            "a.tif",
            "--kernel",
            "gaussian:1.2",
            "--boundary",
            "circular",
            "--noise",
            "gaussian",
            "--max-sweeps",
            "2",
        ]
    )
    known = {item.name for item in fields(bpp.Settings)}
    passed_back = bpp.restore(image, **{name: value for name, value in first.settings.items() if name in known})
    assert psnr((first.image - black) / span, CLEAN) > psnr(BLURRED, CLEAN) + 3
    for other in (predicted.image[0], reconstructed[0, 0], tifffile.imread("restored/a.tif"), passed_back.image):
        assert np.abs(np.asarray(other) - first.image).max() < 1e-3 * span


@pytest.mark.parametrize("kernel", ["disk:3", "auto"])
def test_a_mask_goes_with_a_blur(kernel):
    blurred, clean = camera(photo(192, 192, top=40, left=120), named_kernel("disk:3"), 0.005)
    mask = np.zeros(clean.shape[:2], bool)
    mask[80:82] = mask[:, 40] = True
    result = bpp.restore(np.where(mask[..., None], np.uint8(255), blurred), kernel=kernel, mask=mask, max_sweeps=2)
    assert psnr(result.image, clean) > psnr(blurred, clean) + 3


@pytest.mark.parametrize(
    ("options", "ignored"),
    [
        ({"method": "dpir", "strength": 2, "noise_level": 0.02}, ["--strength is ignored by method dpir"]),
        ({"method": "gd-c", "tau": 1, "theta": 0.1}, ["--tau is ignored by method gd-c"]),
        ({"scale": 3}, ["--scale is ignored by task deblur"]),
        ({"method": "gs-pnp", "strength": 2}, []),
    ],
)
def test_an_option_that_the_method_ignores_is_warned_of(options, ignored):
    warnings = found(BLURRED, kernel="gaussian:1.2", **options).settings["warnings"]
    assert [line for line in warnings if "ignored" in line and "max-sweeps" not in line] == ignored


@pytest.mark.parametrize(
    "arguments",
    [
        {"image": "photo.png"},
        {"image": None},
        {"image": [[1, 2], [3]]},
        {"settings": {"task": "denoise"}},
        {"reference": "clean.png"},
        {"weights": 3},
        {"denoiser": None.__class__},
        {"kernel": object()},
        {"kernel": [[1, 2], [3]]},
        {"mask": {}},
        {"simulate": "no"},
        {"strength": "2"},
        {"max_sweeps": 2.5},
        {"device": 1.5},
        {"log_dir": 3},
    ],
)
def test_an_argument_of_the_wrong_type_is_an_input_error(arguments):
    with pytest.raises(bpp.InputError):
        bpp.restore(**{"image": BLURRED, **arguments})


def test_an_ignored_option_is_not_recorded_as_used():
    assert bpp.restore(photo(16, 16), kernel="disk:2", method="dpir", strength=3).settings["strength"] == 1
