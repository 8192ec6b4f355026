"""A large picture's prior, which uses each pass twice, against the one that evaluates everything afresh."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import bpp
from bpp.batch.console import Console
from bpp.operators.kernels import named_kernel
from bpp.prior import potential, tuning
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential
from bpp.prior.reuse import ReusedPotential
from bpp.restoration import run
from bpp.runtime.tensors import partition, whole
from tests.helpers import camera, photo, random, save

OPTIONS = {"kernel": "gaussian:1.6", "noise_level": 0.01, "blocks": 4, "max_sweeps": 2}


@pytest.fixture
def soft(monkeypatch):
    monkeypatch.setattr(tuning, "LARGE", 0)
    return camera(photo(112, 112), named_kernel("gaussian:1.6"), 0.01)[0]


def test_two_sweeps_take_six_passes_and_give_the_picture_of_nine(soft, monkeypatch):
    passes, begin, grad = [], potential.Pass.__init__, torch.autograd.grad
    monkeypatch.setattr(potential.Pass, "__init__", lambda *given: passes.append(1) or begin(*given))
    monkeypatch.setattr(torch.autograd, "grad", lambda *given: passes.append(1) or grad(*given))
    reused = bpp.restore(soft / 255, **OPTIONS)
    assert len(passes) == 4 * 6 and (np.diff([step.objective for step in reused.history]) < 0).all()
    monkeypatch.setattr(run, "ReusedPotential", lambda *given, resumed: Potential(*given))
    afresh = bpp.restore(soft / 255, **OPTIONS)
    assert len(passes) == 4 * (6 + 9)
    assert np.abs(reused.image - afresh.image).max() < 4 / 255
    assert reused.objective == pytest.approx(afresh.objective, rel=0.01)


def test_after_a_failed_trial_the_change_is_that_of_the_whole_pictures_g(tiny):
    network, x = FrozenNetwork(tiny), random(3, 32, 32).float()
    prior, blocks = ReusedPotential(network, 0.05, 2.0, 32), partition(x.shape, 1, 2, grid=8)
    prior.start(x, blocks)
    x[:, *blocks[1]] += 0.3  # the neighbour moves
    local, step, moved = prior.at(x, blocks[0]), 0.05 * random(3, 32, 16, seed=1).float(), x.clone()
    local.change(2 * step)
    moved[:, *blocks[0]] += step
    before, after = (Potential(network, 0.05, 2.0).start(one, [whole(x)]) for one in (x, moved))
    assert local.change(step) == pytest.approx(after - before, rel=1e-3)
    local.accept(step)
    assert torch.allclose(prior.at(moved, blocks[0]).gradient(), Potential.at(prior, moved, blocks[0]).gradient())


def test_an_interrupted_run_goes_on_to_the_same_picture(cli, soft, monkeypatch):
    flags = "--image", save(Path("a.png"), soft), "--kernel", "gaussian:1.6", "--blocks", 4, "--max-sweeps", 2
    cli(*flags, "--output", "straight.npy")
    with monkeypatch.context() as patch:
        patch.setattr(Console, "on_run_step", lambda _, run, step: step.iteration == 5 and signal.raise_signal(2))
        assert cli(*flags, "--output", "a.npy").status == 130
    assert cli(*flags, "--output", "a.npy", "--resume").status == 0
    assert np.abs(np.load("a.npy") - np.load("straight.npy")).max() < 1e-5
