"""The training path for GPUs: crops cut on the device, and a rate that follows the clock."""

import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from numpy.lib.stride_tricks import sliding_window_view
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bpp
from bpp.cli import train
from bpp.prior.weights import load_weights
from bpp.training import module
from bpp.training.device_crops import DeviceCrops
from tests.helpers import ROOT, photo, save

CPU = torch.device("cpu")


def pictures():
    return [torch.from_numpy(photo(40, 50, top=90 * n) / np.float32(255)).permute(2, 0, 1) for n in range(3)]


def test_plain_crops_are_every_window_of_every_picture_in_all_eight_orientations():
    values = np.arange(3 * (5 * 6 + 4 * 5), dtype=np.float32) / 256
    given = [values[:90].reshape(3, 5, 6), values[90:].reshape(3, 4, 5)]
    windows = [w for one in given for w in sliding_window_view(one, (3, 4, 4)).reshape(-1, 3, 4, 4)]
    possible = {np.rot90(side, n, (1, 2)).tobytes() for w in windows for side in (w, w[:, ::-1]) for n in range(4)}
    crops = DeviceCrops(map(torch.from_numpy, given), (3000, 3, 4), False, 0, (0, 0), 0, CPU).batch(0)[0]
    assert {crop.numpy().tobytes() for crop in crops} == possible


@pytest.mark.parametrize("channels", [1, 3])
def test_a_batch_depends_on_the_process_and_the_step_alone(channels):
    def stream(rank, start):
        return iter(DeviceCrops(pictures(), (8, channels, 32), True, 0.3, (0, rank), start, CPU))

    clean, noise, levels = batch = [one for one, _ in zip(stream(0, 0), range(6), strict=False)][5]
    assert all(map(torch.equal, batch, next(stream(0, 5))))
    assert not any(map(torch.equal, batch, next(stream(1, 5))))
    assert clean.shape == noise.shape == (8, channels, 32, 32) and clean.min() >= 0 and clean.max() <= 1
    assert (8 * levels).long().flatten().sort().values.tolist() == list(range(8)), "one level from each eighth"


def test_the_drawn_share_of_the_crops_gets_more_edges():
    plain, mixed = (DeviceCrops(pictures(), (200, 3, 32), False, s, (0, 0), 0, CPU).batch(0)[0] for s in (0, 0.25))
    drawn = (plain != mixed).flatten(1).any(1)
    assert 35 < drawn.sum() < 65
    assert mixed[drawn].diff().square().mean() > 1.5 * plain[drawn].diff().square().mean()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"drawn_share": 0.2}, "needs on_device"),
        ({"on_device": True, "num_workers": 2}, "crops that the host cuts"),
        ({"on_device": True, "cache_megapixels": 1}, "raise cache_megapixels"),
    ],
)
def test_options_that_would_be_ignored_are_refused(options, cause):
    with pytest.raises(bpp.InputError, match=cause):
        bpp.CropDataModule(**options)


@pytest.mark.parametrize("seconds_a_step", [3, 6])
@pytest.mark.slow
def test_a_run_ends_annealed_after_its_minutes_at_any_speed_and_over_two_commands(monkeypatch, capsys, seconds_a_step):
    clock = count(0, seconds_a_step)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    save(Path("in/a.png"), photo(40, 40))

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["train.py", "--output", "run", *arguments.split()])
        assert train.main() == 0
        return capsys.readouterr().out

    recipe = "--config train_gpu --model.compile false --trainer.precision 32 --model.nc [6,6,6,6] --model.minutes 1"
    data = "--data.train_dir in --data.crop_size 16 --data.batch_size 2 --data.val_size 32 --model.kernels box:3"
    run(f"{recipe} {data} --model.warmup_steps 0 --trainer.log_every_n_steps 1 --trainer.max_steps 4")
    run("--resume --trainer.max_steps -1")
    rates = [event.value / 0.006 for event in EventAccumulator("run").Reload().Scalars("train/learning_rate")]
    timed = [0, 0, 1, 2, 3, *range(3, 60 // seconds_a_step)]  # the first step of each command is free
    assert rates == pytest.approx([1 - steps * seconds_a_step / 60 for steps in timed])
    assert "has had its 1 minutes" in run("--resume")


def test_the_large_recipe_has_4_to_8_million_weights_in_under_16_mb():
    recipe = yaml.safe_load((ROOT / "configs/train_gpu_large.yaml").read_text())
    model = bpp.GSDenoiserModule(**recipe["model"] | {"compile": False})
    model.export("large.safetensors")
    loaded = load_weights("large.safetensors").state
    assert 4e6 < sum(map(torch.numel, loaded.values())) < 8e6 and Path("large.safetensors").stat().st_size < 16e6
    torch.testing.assert_close(dict(loaded), dict(model.average.state_dict()), rtol=1e-3, atol=1e-7)
