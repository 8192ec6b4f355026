"""Files that released versions wrote. They must keep opening, so they are never regenerated."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from bpp.cli import train
from bpp.prior.architecture import Architecture
from bpp.prior.weights import load_weights
from tests.helpers import ROOT

V5 = ["--image", "a.png", "--weights", "bundled-v1", "--kernel", "gaussian:1", "--max-sweeps", "3", "--tol", "0"]


@pytest.fixture(autouse=True)
def _version_1():
    shutil.copytree(ROOT / "tests" / "formats" / "v1", Path(), dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["weights.safetensors", "last.ckpt"])
def test_weights(name):
    weights = load_weights(f"run/{name}")
    assert (weights.architecture, weights.tuning) == (Architecture(3, (4, 4, 4, 4), 1), "compact")


@pytest.mark.slow
def test_a_training_run_resumes(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py", "--output", "run", "--resume", "--trainer.max_steps", "3"])
    assert train.main() == 0
    assert load_weights("run/last.ckpt").recipe["step"] == 3


@pytest.mark.slow
def test_a_resumed_runs_best_weights_are_scored_again_on_todays_problems(monkeypatch):
    checkpoint = torch.load("run/last.ckpt", weights_only=True)
    checkpoint["callbacks"]["RunFolder"]["best"] = 99.0
    torch.save(checkpoint, "run/last.ckpt")
    test_a_training_run_resumes(monkeypatch)
    assert torch.load("run/last.ckpt", weights_only=True)["callbacks"]["RunFolder"]["best"] < 60


def test_a_restoration_interrupted_with_every_default_ends_as_it_would_have(cli):
    shutil.copytree(ROOT / "tests" / "formats" / "v1-defaults", Path(), dirs_exist_ok=True)
    (entry,) = cli("--image", "a.png", "--resume").images
    assert (entry["error"], entry["iterations"], entry["settings"]["weights"]) == (None, 14, "bundled-v1")
    assert np.abs(np.array(Image.open("restored/a.png"), int) - Image.open("finished.png")).max() <= 1


def test_a_config_an_interrupted_restoration_and_a_report(cli):
    (earlier,) = (entry for entry in json.loads(Path("report.json").read_text())["images"] if not entry["error"])
    kept, resumed = cli("--config", "restore.yaml", "--resume").images
    assert kept == earlier
    assert (resumed["status"], resumed["iterations"]) == ("max_sweeps", 6)
    assert not Path("out/b.png.resume").exists()


def test_version_2_weights_checkpoint_and_interrupted_restoration(cli, monkeypatch):
    shutil.copytree(ROOT / "tests" / "formats" / "v2", "v2")
    monkeypatch.chdir("v2")
    for name in ("weights.safetensors", "last.ckpt"):
        assert load_weights(f"run/{name}").learned["deblur"].sweeps == 3
    arguments = "--image in/a.png --output out/ --weights run/weights.safetensors --kernel gaussian:1 --tol 0 --resume"
    assert cli(*arguments.split()).images[0]["iterations"] == 3
    assert not Path("out/a.png.resume").exists()
    test_a_training_run_resumes(monkeypatch)


def test_version_3_interrupted_restoration_and_saved_kernel(cli):
    shutil.copytree(ROOT / "tests" / "formats" / "v3", Path(), dirs_exist_ok=True)
    common = ["--image", "a.png", "--weights", "bundled-v1", "--max-sweeps", "3"]
    (resumed,) = cli(*common, "--kernel", "shake:15", "--resume").images
    assert (resumed["error"], resumed["iterations"]) == (None, 3)
    # The file does not hold the noise level. This is the one that its release estimated, and printed.
    cli(*common, "--kernel", "kernel.csv", "--noise-level", "0.0082", "--output", "again.png")
    for name in ("restored/a.png", "again.png"):
        assert np.abs(np.array(Image.open(name), int) - Image.open("finished.png")).max() <= 1


@pytest.mark.xfail(strict=True, reason="the file holds no noise level, and today's estimate is a few per cent higher")
def test_version_1_of_the_saved_kernel_alone_repeats_its_releases_picture(cli):
    shutil.copytree(ROOT / "tests" / "formats" / "v3", Path(), dirs_exist_ok=True)
    cli(
        *[
            "--image",
            "a.png",
            "--weights",
            "bundled-v1",
            "--max-sweeps",
            "3",
            "--kernel",
            "kernel.csv",
            "--output",
            "again.png",
        ]
    )
    assert np.abs(np.array(Image.open("again.png"), int) - Image.open("finished.png")).max() <= 1


def test_version_4_interrupted_stack(cli):
    shutil.copytree(ROOT / "tests" / "formats" / "v4", Path(), dirs_exist_ok=True)
    arguments = "--image a.tif --weights bundled-v1 --kernel gaussian:1 --noise poisson --max-sweeps 3 --tol 0 --resume"
    (resumed,) = cli(*arguments.split()).images
    assert (resumed["error"], resumed["iterations"]) == (None, 9)
    assert np.abs(tifffile.imread("restored/a.tif").astype(int) - tifffile.imread("finished.tif")).max() <= 1


def test_version_1_of_the_saved_kernel_still_adds_its_error_to_the_noise(cli):
    shutil.copytree(ROOT / "tests" / "formats" / "v3", Path(), dirs_exist_ok=True)
    np.savetxt("plain.csv", np.loadtxt("kernel.csv", delimiter=","), delimiter=",")
    error = float(Path("kernel.csv").read_text().split()[-1])
    runs = (cli("--image", "a.png", "--kernel", f"{n}.csv", "--output", f"{n}.png") for n in ("kernel", "plain"))
    saved, plain = (run.images[0]["settings"]["noise_level"] for run in runs)
    assert saved == pytest.approx(np.hypot(plain, error), abs=2e-4) and saved > plain


def test_version_5_interrupted_restoration_of_a_grey_photo_stored_as_rgb(cli):
    shutil.copytree(ROOT / "tests" / "formats" / "v5", Path(), dirs_exist_ok=True)
    (resumed,) = cli(*V5, "--resume").images
    assert (resumed["error"], resumed["iterations"]) == (None, 3)
    assert np.abs(np.array(Image.open("restored/a.png"), int) - Image.open("finished.png")).max() <= 1


@pytest.mark.parametrize(("sample", "weights"), [("v4-defaults", "bundled-v2"), ("v6", "bundled")])
def test_an_interrupted_restoration_goes_on_with_the_weights_that_were_bundled_then(cli, sample, weights):
    shutil.copytree(ROOT / "tests" / "formats" / sample, Path(), dirs_exist_ok=True)
    (resumed,) = cli("--image", "a.png", "--kernel", "gaussian:1.5", "--resume").images
    assert (resumed["error"], resumed["settings"]["weights"]) == (None, weights)
    assert np.abs(np.array(Image.open("restored/a.png"), int) - Image.open("finished.png")).max() <= 1


def test_version_1_of_an_outputs_origin(cli):
    shutil.copytree(ROOT / "tests" / "formats" / "v5", Path(), dirs_exist_ok=True)
    assert "Nothing to do" in cli(*V5, "--output", "finished.png", "--resume").out
    assert "made with other settings" in cli(*V5, "--output", "finished.png", "--resume", "--strength", 2).err
