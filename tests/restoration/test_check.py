"""Every result is looked over. A found blur that fails is withdrawn, and a given kernel or level is named."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import bpp
from bpp.estimates.choice import Candidates
from bpp.operators.kernels import Blur, named_kernel
from bpp.restoration.check import flaw_of
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.observation import Request
from tests.helpers import camera, photo, psnr, shaky_path


@pytest.fixture(scope="module")
def soft():
    return camera(photo(128, 128, "camera", 60, 170), named_kernel("gaussian:1.2"), 0.005)


def warned(picture, **options):
    return " ".join(bpp.restore(picture, max_sweeps=2, **options).settings["warnings"])


def test_the_true_kernel_and_level_pass(soft):
    assert warned(soft[0], kernel="gaussian:1.2", noise_level=0.005) == ""


@pytest.mark.parametrize("kernel", ["gaussian:3", "disk:5", shaky_path()], ids=["wide", "disk", "shake"])
def test_a_given_kernel_that_does_not_fit_is_named(soft, kernel):
    with pytest.warns(bpp.RestorationWarning, match="the result rings; --kernel .* may not fit"):
        assert "--noise-level" not in warned(soft[0], kernel=kernel)


def test_a_given_level_that_is_far_off_is_named(soft):
    assert "--noise-level 0.2 may not fit" in warned(soft[0], task="denoise", noise_level=0.2)
    noisy = camera(photo(128, 128, "camera", 60, 170), named_kernel("gaussian:1.2"), 0.04)[0]
    assert "--noise-level 0.003 may not fit" in warned(noisy, kernel="gaussian:1.2", noise_level=0.003)


def test_a_found_blur_that_fails_is_withdrawn_for_all_planes(soft, monkeypatch):
    monkeypatch.setattr(Candidates, "best", lambda _: Blur.named("gaussian:3"))
    result = bpp.restore(np.stack([soft[0]] * 2), axes="TYX", max_sweeps=2)
    assert result.kernel.size == 1 and "gaussian:3, was withdrawn" in result.settings["channels"][0]["warnings"][0]
    assert all(psnr(plane, soft[1] / 255) > psnr(soft[0], soft[1] / 255) - 0.1 for plane in result.image)


def test_lost_light_and_a_result_that_is_not_the_pictures_are_flaws():
    class Keep(Observer):
        def on_run_planned(self, run):
            self.plan = run.plan

    picture, keep = torch.from_numpy(photo(48, 48) / np.float32(255)).permute(2, 0, 1), Keep()
    settings = bpp.Settings(task="denoise", noise_level=0.01, max_sweeps=0)
    Engine(settings).restore(Request(picture), torch.device("cpu"), [keep], replace(settings, final_denoise=False))
    assert flaw_of(picture, keep.plan) == ""
    assert "darker" in flaw_of(picture * torch.tensor([1, 1, 0.9]).view(3, 1, 1), keep.plan)
    assert "does not explain" in flaw_of(picture.flip(1), keep.plan)
