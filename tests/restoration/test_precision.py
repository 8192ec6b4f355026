from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import bpp
from bpp.prior.potential import LocalPotential
from bpp.restoration import precision
from tests.helpers import photo, save

OPTIONS = {"kernel": "gaussian:1", "noise_level": 0.03, "max_sweeps": 3, "tol": 0}


@pytest.fixture
def bfloat16(monkeypatch):
    """The processor has it, and any picture is large enough."""
    monkeypatch.setattr(precision, "LEAST_PIXELS", 0)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)


@pytest.mark.parametrize(("has", "named", "given"), [(True, "bfloat16", "bf16"), (False, "float32", "32")])
def test_the_command_takes_bfloat16_only_where_it_is_native(cli, tiny_file, bfloat16, monkeypatch, has, named, given):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has)
    common = "--image", save(Path("a.png"), photo(24, 24)), "--weights", tiny_file, "--kernel", "gaussian:1"
    common += "--accelerator", "cpu"
    run = cli(*common, "--max-sweeps", 1, "--output", "auto.npy")
    assert f" s, {named}" in run.out and run.images[0]["settings"]["precision"] == given
    cli(*common, "--max-sweeps", 1, "--precision", given, "--output", "given.npy")
    assert np.array_equal(np.load("auto.npy"), np.load("given.npy"))


@pytest.mark.parametrize(("simulate", "expected"), [(False, "bf16"), (True, "32")])
def test_the_size_that_counts_is_the_results(tiny_file, bfloat16, monkeypatch, simulate, expected):
    monkeypatch.setattr(precision, "LEAST_PIXELS", 40 * 40)
    settings = bpp.Settings(weights=str(tiny_file), precision="auto", task="sr", scale=2, max_sweeps=0)
    assert bpp.restore(photo(24, 24), settings, simulate=simulate).settings["precision"] == expected


def test_a_stalled_search_goes_on_in_float32(tiny_file, bfloat16, monkeypatch):
    change = LocalPotential.change

    def spoilt(self, step):
        return 1e9 if self._potential.network.dtype == torch.bfloat16 else change(self, step)

    monkeypatch.setattr(LocalPotential, "change", spoilt)
    settings = bpp.Settings(weights=str(tiny_file), precision="auto", **OPTIONS)
    result = bpp.restore(photo(24, 24), settings)
    assert [step.accepted for step in result.history] == [False, True, True]
    assert result.settings["precision"] == "32" and precision.STALLED in result.settings["remarks"]
    assert bpp.restore(photo(24, 24), replace(settings, precision="bf16")).status == "stalled"


@pytest.mark.parametrize(("capability", "has"), [((7, 5), False), ((8, 0), True), ((9, 0), True)])
def test_a_gpu_has_bfloat16_from_ampere_on(monkeypatch, capability, has):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    assert precision.has_bfloat16(torch.device("cuda")) == has and not precision.has_bfloat16(torch.device("mps"))
