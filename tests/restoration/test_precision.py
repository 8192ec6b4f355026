from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import torch

import bpp
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import LocalPotential
from bpp.restoration import precision
from tests.helpers import photo, save

OPTIONS = {"kernel": "gaussian:1", "noise_level": 0.03, "max_sweeps": 3, "tol": 0}


@pytest.fixture
def seconds(monkeypatch):
    """What a gradient takes in each type. Any picture is large enough."""
    times = {torch.float32: 1.0, torch.bfloat16: 0.6}
    monkeypatch.setattr(precision, "LEAST_PIXELS", 0)
    monkeypatch.setattr(precision, "_seconds", lambda network, side: times[network.dtype])
    return times


@pytest.mark.parametrize(("time", "named", "given"), [(0.6, "bfloat16", "bf16"), (0.95, "float32", "32")])
def test_the_command_takes_bfloat16_only_where_it_is_clearly_faster(cli, tiny_file, seconds, time, named, given):
    seconds[torch.bfloat16] = time
    common = "--image", save(Path("a.png"), photo(24, 24)), "--weights", tiny_file, "--kernel", "gaussian:1"
    run = cli(*common, "--max-sweeps", 1, "--output", "auto.npy")
    assert f" s, {named}" in run.out and run.images[0]["settings"]["precision"] == given
    cli(*common, "--max-sweeps", 1, "--precision", given, "--output", "given.npy")
    assert np.array_equal(np.load("auto.npy"), np.load("given.npy"))


@pytest.mark.parametrize(("simulate", "expected"), [(False, "bf16"), (True, "32")])
def test_the_size_that_counts_is_the_results(tiny_file, seconds, monkeypatch, simulate, expected):
    monkeypatch.setattr(precision, "LEAST_PIXELS", 40 * 40)
    settings = bpp.Settings(weights=str(tiny_file), precision="auto", task="sr", scale=2, max_sweeps=0)
    assert bpp.restore(photo(24, 24), settings, simulate=simulate).settings["precision"] == expected


@pytest.mark.parametrize("busy_from", range(14))
def test_a_busy_moment_does_not_decide(tiny, seconds, monkeypatch, busy_from):
    calls = count()

    def timed(network, side):
        return seconds[network.dtype] * (10 if 0 <= next(calls) - busy_from < 5 else 1)

    monkeypatch.setattr(precision, "_seconds", timed)
    assert precision.is_faster(FrozenNetwork(tiny, dtype=torch.bfloat16), FrozenNetwork(tiny))


def test_a_stalled_search_goes_on_in_float32(tiny_file, seconds, monkeypatch):
    change = LocalPotential.change

    def spoilt(self, step):
        return 1e9 if self._potential.network.dtype == torch.bfloat16 else change(self, step)

    monkeypatch.setattr(LocalPotential, "change", spoilt)
    settings = bpp.Settings(weights=str(tiny_file), precision="auto", **OPTIONS)
    result = bpp.restore(photo(24, 24), settings)
    assert [step.accepted for step in result.history] == [False, True, True]
    assert result.settings["precision"] == "32" and precision.STALLED in result.settings["remarks"]
    assert bpp.restore(photo(24, 24), replace(settings, precision="bf16")).status == "stalled"


def test_a_device_without_bfloat16_keeps_float32(tiny, monkeypatch):
    def refuse(*arguments):
        raise TypeError("BFloat16 is not supported")

    network, quick = FrozenNetwork(tiny), FrozenNetwork(tiny, dtype=torch.bfloat16)
    monkeypatch.setattr(quick, "residual", refuse)
    assert not precision.is_faster(quick, network)
