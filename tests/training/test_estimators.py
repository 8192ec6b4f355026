"""Training the noise network, the judge and the chooser, and their weight files."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from bpp import InputError
from bpp.cli.train import main
from bpp.estimates import choice
from bpp.estimates.chooser import ChooserNetwork
from bpp.estimates.crop import Crop
from bpp.estimates.judge_network import JudgeNetwork
from bpp.estimates.noise_network import NoiseNetwork
from bpp.estimates.preview import Preview
from bpp.operators.kernels import named_kernel
from bpp.simulation.camera import Shot
from bpp.training.estimators import trials
from bpp.training.estimators.judge import JudgeModule
from tests.helpers import ROOT, camera, photo, save, shaky_path


@pytest.mark.parametrize("network", [NoiseNetwork, JudgeNetwork, ChooserNetwork])
@pytest.mark.slow
def test_the_recipe_trains_logs_and_resumes_exactly(monkeypatch, network):
    def train(*arguments):
        monkeypatch.setattr(sys, "argv", ["train.py", *map(str, arguments)])
        assert main() == 0

    for module in (trials, choice):
        monkeypatch.setattr(module, "find_shake", lambda *_: shaky_path())  # the search is slow, and has its own tests
    for index in range(2):
        save(Path(f"in/{index}.png"), photo(160, 160, top=100 * index))
    small = f"-c train_{network.NAME} --data.train_dir in --data.batch_size 2 --data.val_batches 1".split()
    train(*small, "--trainer.log_every_n_steps", 1, "--trainer.max_steps", 4, "--output", "straight")
    train(*small, "--trainer.max_steps", 2, "--output", "parts")
    halfway = torch.load("parts/last.ckpt", weights_only=True)["state_dict"]
    train("--output", "parts", "--resume", "--trainer.max_steps", 4)
    straight, parts = (torch.load(f"{run}/last.ckpt", weights_only=True)["state_dict"] for run in ("straight", "parts"))
    assert all(torch.equal(straight[key], parts[key]) for key in straight)
    first = f"network.{next(network().named_parameters())[0]}"
    assert not torch.equal(halfway[first], parts[first])
    tags = EventAccumulator("straight").Reload().Tags()["scalars"]
    assert "val/gain" in tags and any(tag.startswith("train/") for tag in tags)
    assert not network.load(Path("straight/weights.safetensors")).training


def test_training_can_go_on_from_weights():
    shipped, loaded = JudgeNetwork.bundled().state_dict(), JudgeModule(weights="bundled").network.state_dict()
    assert all(torch.equal(shipped[key], loaded[key]) for key in shipped)
    assert not torch.equal(JudgeModule().network.head.weight, shipped["head.weight"])
    with pytest.raises(InputError, match="does not hold the judge network"):
        JudgeModule(weights=str(ROOT / "checkpoints" / "noise.safetensors"))


def test_the_bundled_files_take_under_2_mb_and_others_are_refused_by_name():
    noise, *others = (ROOT / "checkpoints" / f"{name}.safetensors" for name in ("noise", "judge", "chooser"))
    assert sum(file.stat().st_size for file in (noise, *others)) < 2e6
    with pytest.raises(InputError, match="does not hold the judge network"):
        JudgeNetwork.load(noise)
    save_file(load_file(noise), "later.safetensors", {"network": "noise", "format_version": "2"})
    with pytest.raises(InputError, match="version 2; upgrade"):
        NoiseNetwork.load(Path("later.safetensors"))


def test_a_kernels_label_ignores_its_position_and_ranks_the_truth_first():
    true = shaky_path()
    planes = (
        camera(photo(240, 240, "camera", 60, 150), true, 0.004),
        camera(photo(240, 240, "camera", 60, 150), true, 0),
    )
    blurred, sharp, noiseless = (np.float32(image[None] / 255) for image in (*planes[0], planes[1][0]))
    scorer = trials.Scorer(Shot(blurred, noiseless, sharp, true, None), Preview(Crop.of(blurred[0]), 0.004))
    score = partial(scorer.score, misreading=1.0)
    (gain, error), (moved, _) = score(true), score(np.roll(np.pad(true, 4), (3, -2), (0, 1)))
    assert gain > 4 and error < 0.003 and moved == pytest.approx(gain, abs=0.1)
    for wrong in (true[::-1], named_kernel("gaussian:3")):
        assert score(wrong)[0] < 1.5 and score(wrong)[1] > 5 * error
