import argparse
import collections
import json
import os
import sys
import types
import urllib.error
from pathlib import Path

import pytest
import torch
from deepinv.models import GSDRUNet
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch.utils.flop_counter import FlopCounterMode

import bpp
from bpp.prior.architecture import Architecture
from bpp.prior.learned import FACTORS
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential
from bpp.prior.weights import load_weights
from bpp.runtime.tensors import whole
from bpp.training.denoiser import denoise
from tests.helpers import ROOT, photo


@pytest.mark.parametrize(("kind", "channels"), [("color", 3), ("gray", 1)])
def test_deepinv_loads_the_bundled_models_and_they_are_compact(kind, channels):
    path = ROOT / "checkpoints" / f"gsdrunet-compact-{kind}.safetensors"
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    shape = json.loads(metadata["architecture"])
    network = GSDRUNet(in_channels=channels, out_channels=channels, nc=shape["nc"], nb=shape["nb"])
    network.load_state_dict(load_file(path), strict=True)
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        network.student_grad(torch.zeros(1, channels, 256, 256), 0.1)
    assert counter.get_total_flops() < 15e9
    assert path.stat().st_size < 10e6
    assert metadata["format_version"] == "2" and json.loads(metadata["learned"]).keys() == {"deblur", "sr"}


@pytest.mark.parametrize(("channels", "name"), [(3, "GSDRUNet_torch.ckpt"), (1, "GSDRUNet_grayscale_torch.ckpt")])
def test_official_weights_are_downloaded_once_into_deepinvs_cache(monkeypatch, channels, name):
    state, requests = GSDRUNet(in_channels=channels, out_channels=channels).state_dict(), []

    def download(url, target):
        requests.append(url)
        torch.save({"state_dict": state}, target)

    monkeypatch.setattr(torch.hub, "download_url_to_file", download)
    weights = load_weights("official", channels)
    assert weights.architecture == Architecture(channels, (64, 128, 256, 512), 2)
    assert all(torch.equal(weights.state[key], value) for key, value in state.items())
    assert (Path(torch.hub.get_dir()) / "checkpoints" / name).is_file()
    used = bpp.restore(photo(16, 16)[..., :channels], weights="official", simulate=True, max_sweeps=1).settings
    assert (used["sigma"], used["rho"]) == pytest.approx((0.054, 0.075))
    assert requests == [f"https://huggingface.co/deepinv/gradientstep/resolve/main/{name}?download=true"]


@pytest.mark.parametrize("architecture", [Architecture(3, (4, 5, 6, 7), 1), Architecture(1, (4, 5, 6, 7), 3)])
def test_the_expected_shapes_are_deepinvs(architecture):
    assert architecture.shapes() == {key: value.shape for key, value in architecture.build().state_dict().items()}


LEARNED = {"sweeps": 3, "inertias": [0, 0.5], "coefficients": {name: [0.1, 0, 0] for name in FACTORS}}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"inertias": [0, 1.5]}, "from 0 to 1"),
        ({"inertias": [float("nan")]}, "from 0 to 1"),
        ({"sweeps": 0}, "sweeps"),
        ({"coefficients": {}}, "sigma"),
        ({"coefficients": {name: [1e9, 0, 0] for name in FACTORS}}, "within"),
    ],
)
def test_learned_defaults_out_of_bounds_are_refused(tiny, change, cause):
    save_file(dict(tiny.state), "w", {**tiny.metadata(), "learned": json.dumps({"sr": {**LEARNED, **change}})})
    with pytest.raises(bpp.InputError, match=f"metadata is damaged.*{cause}"):
        load_weights("w")


def test_official_weights_offline(monkeypatch):
    def offline(url, target):
        raise urllib.error.URLError("no route")

    monkeypatch.setattr(torch.hub, "download_url_to_file", offline)
    with pytest.raises(bpp.InputError, match=r"Get https://huggingface.*`bundled`, which need no download"):
        load_weights("official")


@pytest.mark.parametrize(
    "wrap", [dict, lambda state: {"state_dict": state, "hyper_parameters": argparse.Namespace(lr=1)}]
)
def test_checkpoints_of_other_programs(tiny, wrap):
    torch.save(wrap(dict(tiny.state)), "other.ckpt")
    loaded = load_weights("other.ckpt")
    assert (loaded.architecture, loaded.tuning) == (Architecture(3, (6, 6, 8, 8), 1), "paper")


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


TAIL = "student_grad.model.m_tail.weight"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path, state: None, "no such file"),
        (lambda path, state: path.touch(), "empty"),
        (lambda path, state: path.write_text("<!DOCTYPE html><html>"), "HTML"),
        (lambda path, state: (torch.save(state, path), os.truncate(path, 900)), "truncated"),
        (lambda path, state: (save_file(state, path), os.truncate(path, 9000)), "truncated"),
        (lambda path, state: torch.save([1], path), "no state dict"),
        (lambda path, state: torch.save({"a": torch.ones(1)}, path), "not a GS-DRUNet"),
        (
            lambda path, state: torch.save({k: v for k, v in state.items() if "m_up2.0" not in k}, path),
            "m_up2.0.weight is missing",
        ),
        (lambda path, state: torch.save({**state, "extra": torch.ones(1)}, path), "extra is not part"),
        (lambda path, state: torch.save({**state, TAIL: state[TAIL] * torch.nan}, path), "NaN"),
        (lambda path, state: torch.save({"state_dict": state, "more": MakesAFolder()}, path), "pickled code"),
        (lambda path, state: save_file(state, path, {"format_version": "3"}), "format version 3"),
    ],
)
def test_bad_weights_are_refused(tiny, make, cause):
    make(Path("bad.ckpt"), dict(tiny.state))
    with pytest.raises(bpp.InputError, match=f"bad.ckpt: .*{cause}"):
        load_weights("bad.ckpt")
    assert not Path("ran").exists()


def as_gspnp_saves_it(path, network, act_mode, monkeypatch):
    """With the classes of the old Lightning that it pickles, and torchmetrics' state."""
    module = types.ModuleType("pytorch_lightning.utilities.parsing")
    module.AttributeDict = type("AttributeDict", (dict,), {"__module__": module.__name__})
    for name in ("pytorch_lightning", module.__name__):
        monkeypatch.setitem(sys.modules, name, module)
    metrics = {f"{stage}_PSNR.data_range": torch.tensor(1.0) for stage in ("train", "val")}
    checkpoint = {
        "epoch": 1499,
        "pytorch-lightning_version": "1.4.9",
        "state_dict": {**network.state_dict(), **metrics},
        "optimizer_states": [torch.optim.Adam(network.parameters()).state_dict()],
        "lr_schedulers": [{"milestones": collections.Counter([300, 600]), "gamma": 0.5}],
        "hparams_name": "hparams",
        "hyper_parameters": module.AttributeDict(model_name="DRUNET", DRUNET_nb=2, act_mode=act_mode),
    }
    torch.save(checkpoint, path)


@pytest.mark.parametrize(("channels", "act_mode"), [(3, "E"), (1, "E"), (3, "s"), (1, "s")])
@pytest.mark.slow
def test_full_size_checkpoints_of_gspnp_denoise_as_deepinv_does(monkeypatch, channels, act_mode):
    network, x = GSDRUNet(in_channels=channels, out_channels=channels, act_mode=act_mode), torch.rand(channels, 32, 32)
    as_gspnp_saves_it("a.ckpt", network, act_mode, monkeypatch)
    weights = load_weights("a.ckpt")
    expected = network(x[None].clone(), 0.1)[0]
    assert torch.allclose(Potential(FrozenNetwork(weights), 0.1).denoise(x, [whole(x)]), expected, atol=1e-4)
    unet, sigma = weights.network().student_grad.model, torch.full((1, 1, 1, 1), 0.1)
    assert torch.allclose(denoise(unet, x[None], sigma, torch.float32)[0], expected, atol=1e-4)
    weights.save(Path("again"))
    assert load_weights("again").architecture == weights.architecture


def test_an_activation_that_is_not_smooth_is_refused(tiny):
    torch.save({"state_dict": dict(tiny.state), "hyper_parameters": argparse.Namespace(act_mode="R")}, "a.ckpt")
    with pytest.raises(bpp.InputError, match="activation is 'R'"):
        load_weights("a.ckpt")
