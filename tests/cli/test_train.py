import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from lightning import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from bpp.cli.train import main
from bpp.prior.weights import load_weights
from bpp.training.data import Crops
from bpp.training.folders import planes_of
from tests.helpers import ROOT, finish, gloo_threads_at_exit, listing_threads, photo, save, script

pytestmark = pytest.mark.slow

WIDE = ("--data.train_dir", "in", "--data.crop_size", 16, "--data.val_size", 32)
SMALL = (*WIDE, "--model.kernels", "box:3")  # one problem to validate on, and not five
SCRATCH = ("--model.weights", "none", "--model.nc", "[6,6,8,8]")
THROUGH_SOLVER = ("--model.loss", "restoration", "--model.sweeps", "[3,2]")
both_losses = pytest.mark.parametrize("loss", [(), THROUGH_SOLVER], ids=["denoising", "restoration"])


@pytest.fixture
def train(monkeypatch, capsys):
    for index in range(3):
        save(Path(f"in/{index}.png"), photo(40 + 9 * index, 40, top=50 * index))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["train.py", *map(str, arguments)])
        return main(), capsys.readouterr()

    return run


def checkpoint(folder):
    return torch.load(Path(folder, "last.ckpt"), weights_only=True)


def same(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


class PressCtrlC(Callback):
    def on_before_backward(self, trainer, module, loss):
        if trainer.global_step == 1:
            signal.raise_signal(signal.SIGINT)


class SaveOwnWeights(Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        torch.save((module.state_dict(), batch), f"rank{trainer.global_rank}.pt")


@both_losses
def test_four_steps_equal_two_and_two(train, loss):
    train(*SMALL, *SCRATCH, *loss, "--trainer.max_steps", 4, "--output", "straight")
    train(*SMALL, *SCRATCH, *loss, "--trainer.max_steps", 2, "--output", "parts")
    assert not same(checkpoint("straight")["state_dict"], checkpoint("parts")["state_dict"])
    assert "already at step 2" in train("--output", "parts", "--resume")[1].out
    train("--trainer.max_steps", 4, "--output", "parts", "--resume")
    assert same(checkpoint("straight")["state_dict"], checkpoint("parts")["state_dict"])

    arguments = ("--trainer.max_steps", 4, "--output", "stopped")
    assert train(*SMALL, *SCRATCH, *loss, *arguments, "--trainer.callbacks+", f"{__name__}.PressCtrlC")[0] == 130
    assert checkpoint("stopped")["global_step"] == 2
    train(*arguments, "--resume")
    assert same(checkpoint("straight")["state_dict"], checkpoint("stopped")["state_dict"])


@both_losses
def test_the_checkpoint_restores_and_the_dashboard_is_complete(train, cli, loss):
    status, output = train(
        *WIDE, *SCRATCH, *loss, "--trainer.max_steps", 2, "--trainer.log_every_n_steps", 1, "--output", "run"
    )
    assert (status, output.err) == (0, "")
    assert cli("--image", "in/0.png", "--weights", "run/last.ckpt", "--max-sweeps", 1).status == 0
    events = EventAccumulator("run").Reload()
    groups = ("val_denoising_15", "val_denoising_25", "val_denoising_50", "val_restoration")
    assert set(events.Tags()["scalars"]) >= {
        "train/loss",
        "train/learning_rate",
        *(f"{g}/{m}" for g in groups for m in ("psnr", "ssim")),
    }
    assert len(events.Tags()["images"]) == 4
    assert events.Scalars("val_restoration/psnr")[0].step == 0


def test_a_new_rate_wins_on_resume_and_a_rerun_keeps_the_earlier_run(train):
    arguments = (*SMALL, *SCRATCH, "--model.warmup_steps", 0, "--output", "run")
    train(*arguments, "--trainer.max_steps", 1)
    train("--output", "run", "--resume", "--trainer.max_steps", 2, "--model.lr", "1e-6")
    assert checkpoint("run")["optimizer_states"][0]["param_groups"][0]["lr"] == 1e-6
    assert train(*arguments, "--trainer.max_steps", 1)[0] == 0
    assert [checkpoint(folder)["global_step"] for folder in ("run", *Path("run").glob("earlier-*"))] == [1, 2]


def test_the_export_is_never_worse_than_the_start(train):
    wild = ("--model.lr", 0.5, "--model.warmup_steps", 0)
    status, output = train(*SMALL, *wild, "--trainer.max_steps", 2, "--output", "run")
    assert status == 0 and "the weights are the starting ones" in output.out
    exported = load_weights("run/weights.safetensors")
    assert same(exported.state, load_weights("bundled").state)
    assert not same(exported.state, load_weights("run/last.ckpt").state)
    assert exported.tuning == "compact"


def test_training_through_the_solver_learns_defaults_for_the_users_blur(train, cli, tmp_path):
    Path("psf.csv").write_text("0,1,0\n1,2,1\n0,1,1\n")
    kernels = ("--model.kernels", f'["{tmp_path / "psf.csv"}", "gaussian:0.7,0.5,30"]', "--data.crop_size", 24)
    fast = ("--model.lr", 0.3, "--model.warmup_steps", 0, "--model.average_decay", 0, "--trainer.max_steps", 3)
    assert train(*SMALL, *SCRATCH, *THROUGH_SOLVER, *kernels, *fast, "--output", "run")[0] == 0
    learned = load_weights("run/last.ckpt").learned
    assert list(learned) == ["deblur"], "nothing was learned for super-resolution"
    assert learned["deblur"].coefficients["rho"][1] != pytest.approx(-0.1, abs=0.01)
    assert {0.0, 1.0} & set(learned["deblur"].inertias[1:]), "at this rate, inertia reaches a bound and stays within"
    assert load_weights("run/weights.safetensors").recipe["model"]["kernels"] == ["psf.csv", "gaussian:0.7,0.5,30"]
    used = cli("--image", "in/0.png", "--weights", "run/last.ckpt", "--kernel", "psf.csv").images[0]["settings"]
    assert (used["max_sweeps"], len(used["inertias"])) == (3, 3)
    status, output = train("--output", "run", "--resume", "--trainer.max_steps", 4, "--model.loss", "denoising")
    assert status == 2 and "keeps its loss" in output.err


def test_a_mixed_folder_is_used_or_skipped_with_a_warning(train, caplog):
    save(Path("in/grey.png"), photo(name="camera"))
    save(Path("in/small.png"), photo(9, 9))
    Path("in/stray.txt").write_text("words")
    os.truncate(save(Path("in/cut.png"), photo()), 500)
    assert train(*SMALL, *SCRATCH, "--trainer.max_steps", 5)[0] == 0
    assert [name in caplog.text for name in ("small.png", "stray.txt", "cut.png", "grey.png")] == [
        True,
        True,
        True,
        False,
    ]
    assert len(list(Path("runs").glob("*/weights.safetensors"))) == 1


DENOISER_RECIPES = [
    path.stem for path in sorted(ROOT.glob("configs/[ft]*.yaml")) if "\nnetwork:" not in path.read_text()
]


@pytest.mark.parametrize("recipe", DENOISER_RECIPES)
def test_the_recipes_run(train, tiny_file, recipe):
    quick = ("--model.weights", tiny_file, "--model.compile", "false", "--data.val_count", 1, "--trainer.max_steps", 1)
    assert train("--config", f"configs/{recipe}.yaml", *SMALL, *quick, "--output", "run")[0] == 0
    weights = load_weights("run/weights.safetensors")
    assert weights.architecture.channels == (1 if "gray" in recipe else 3)
    assert weights.recipe["model"]["weights"] == "tiny.safetensors", "a path of the user's machine was stored"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--data.train_dir gone", "gone is not a folder"),
        ("--data.train_dir in --data.crop_size 96", "no picture of at least 96"),
        ("--data.crop_size 50", "multiple of 8"),
        ("--model.weights gone.ckpt", "no such file"),
        ("--model.rate 1", "model.rate"),
        ("--resume --output gone", "to resume from"),
        ("--model.loss best", "denoising or restoration"),
        ("--model.kernels gone.csv", "gone.csv: no such file"),
        ("--model.kernels auto", "cannot estimate a kernel"),
        ("--model.noise_range [0.05,0.01]", "noise_range must rise"),
        ("--model.scales [0]", "scales must be from 1 to 8"),
        ("--model.loss restoration --model.kernels disk:20 --data.crop_size 32", "crop_size of at least 56"),
        ("--version 2", "version 2"),
    ],
)
def test_unusable_options(train, arguments, cause):
    status, output = train(*arguments.split())
    assert status == 2
    assert cause in output.err


@both_losses
def test_two_processes_draw_other_crops_and_end_with_equal_weights(train, tmp_path, loss):
    arguments = (*loss, "--trainer.devices", 2, "--trainer.accelerator", "cpu", "--trainer.max_steps", 3)
    callback = ("--trainer.callbacks+", "tests.cli.test_train.SaveOwnWeights")
    process = script("train.py", *SMALL, *SCRATCH, *arguments, *callback, cwd=tmp_path, env=listing_threads())
    status, _, errors = finish(process)
    assert status == 0, errors
    assert gloo_threads_at_exit() == []
    (first, first_batch), (second, second_batch) = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert same(first, second)
    assert not any(map(torch.equal, first_batch, second_batch))
    (folder,) = Path("runs").iterdir()
    assert same(checkpoint(folder)["state_dict"], first)


def test_the_tasks_of_a_launcher_make_one_run_with_one_rate(train, tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    arguments = [*SMALL, *SCRATCH, "--data.on_device", "true", "--model.minutes", 0.01, "--trainer.accelerator", "cpu"]
    arguments += ["--trainer.callbacks+", "tests.cli.test_train.SaveOwnWeights"]
    command = [*launcher, "--nproc-per-node=2", ROOT / "train.py", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stdout.count("Weights:")) == (0, 1), done.stderr
    (first, first_batch), (second, second_batch) = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert same(first, second) and not any(map(torch.equal, first_batch, second_batch))
    (folder,) = Path("runs").iterdir()
    assert same(checkpoint(folder)["state_dict"], first)


def test_a_batch_that_does_not_fit_the_device_is_named(train, monkeypatch):
    def full(*args):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("bpp.training.module.denoising_loss", full)
    status, output = train(*SMALL, *SCRATCH)
    assert (status, "lower --data.batch_size" in output.err) == (2, True)


def test_twelve_bits_in_sixteen_are_trained_on_as_the_full_range_is(train):
    starts = []
    for white in (65535, 4095):
        for index in range(2):
            values = photo(48, 48, "camera", 100 + 30 * index, 200) / 255
            save(Path(f"{white}/{index}.tif"), np.rint(white * values / values.max()).astype(np.uint16))
        options = "--model.channels 1 --data.crop_size 16 --model.kernels box:3 --trainer.max_steps 1"
        said = train(*options.split(), "--data.train_dir", white, "--output", f"run{white}")[1].out
        starts.append(float(re.search(r"([\d.]+) dB at the start", said)[1]))
    assert starts[1] == pytest.approx(starts[0], abs=1)


def test_every_plane_of_a_stack_is_trained_on_at_its_channels_scale():
    planes = np.stack([photo(32, 32, "camera", 100 + 30 * index) / 255 for index in range(3)])
    stack = np.stack([4000 * planes + 100, 0.02 * planes], axis=1).astype(np.float32)
    stack[0, 0, 3, 3] = np.nan
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    found = np.stack([plane.floats(plane.data_range()) for plane in planes_of(Path("a.tif"))])
    assert found.shape == (6, 1, 32, 32) and np.isfinite(found).all()
    assert np.abs(found[:3] - found[3:]).mean() < 0.01 and np.ptp(found[:3]) > 0.8
    crops = Crops([Path("a.tif")], (40, 1, 32), False, 1, (0, 0), 0).batch(0)[0]
    assert len(set(crops.mean((1, 2, 3)).round(decimals=2).tolist())) >= 3


@pytest.mark.parametrize("photons", [None, 30])
def test_a_noisy_folder_gets_a_warning(train, caplog, photons):
    frames = np.stack([photo(96, 96, "camera", 60 + 30 * index) for index in range(3)])
    for path in Path("in").iterdir():
        path.unlink()
    tifffile.imwrite(
        "in/a.tif",
        np.random.default_rng(0).poisson(frames / 255 * photons).astype(np.uint16) if photons else frames,
        photometric="minisblack",
    )
    assert train(*SMALL, *SCRATCH, "--trainer.max_steps", 1)[0] == 0
    assert ("are noisy" in caplog.text) == bool(photons)
