import json
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import numpy as np
import pytest
import torch

import bpp
from bpp.prior.learned import FACTORS, Learned
from bpp.prior.network import FrozenNetwork
from bpp.problem.problem import Problem
from bpp.restoration import load_inputs
from bpp.restoration.engine import Engine
from bpp.restoration.observation import Request
from bpp.restoration.planning import make_plan
from tests.helpers import ROOT, photo, random

PICTURE = random(3, 24, 24).float().sigmoid()


def plan(weights, picture=PICTURE, **options):
    settings = bpp.Settings(**{"kernel": "gaussian:1.6", "noise_level": 0.03, **options})
    return make_plan(Request(picture), settings, FrozenNetwork(weights), 10**9, torch.device("cpu"))


@pytest.fixture
def learned(tiny):
    factors = dict(zip(FACTORS, (1.2, 0.5, 1.4, 0.3, 0.25, 1.0), strict=True))
    entry = Learned(5, (0.0, 0.9, 0.3), {name: (float(np.log(value)), 0.0, 0.0) for name, value in factors.items()})
    return replace(tiny, tuning="compact", learned={"deblur": entry})


def test_a_plan_is_frozen_and_is_made_without_solving(tiny, monkeypatch):
    monkeypatch.delattr(FrozenNetwork, "residual")
    monkeypatch.delattr(Problem, "start")
    with pytest.raises(FrozenInstanceError):
        plan(tiny).schedule.rho = 1


def test_the_record_keeps_the_released_keys_and_values(cli):
    (released, _) = json.loads((ROOT / "tests/formats/v1/report.json").read_text())["images"]
    folder = ROOT / "tests/formats/v1"
    arguments = ("--image", folder / "in/a.png", "--weights", folder / "run/weights.safetensors")
    arguments += ("--accelerator", "cpu")  # as the sample's was
    (entry,) = cli("--config", folder / "restore.yaml", *arguments, "--max-memory", "1GB").images
    assert entry.keys() == released.keys()
    assert entry["objective"] == pytest.approx(released["objective"], rel=1e-4)
    assert {**entry["settings"], "weights": "run/weights.safetensors"}.items() >= released["settings"].items()


def test_learned_defaults_correct_the_rules_for_their_task_alone(learned):
    plain = replace(learned, learned={})
    ours, rules = plan(learned).schedule, plan(plain).schedule
    assert (ours.sigma / rules.sigma, ours.rho / rules.rho, ours.steplength * ours.rho) == pytest.approx(
        (1.2, 0.5, 1.4)
    )
    assert (ours.prox_start, ours.variation_start) == pytest.approx((0.3, 0.25))
    assert (ours.max_sweeps, ours.inertias, rules.max_sweeps, rules.inertias) == (5, (0, 0.9, 0.3), 14, ())
    for options in ({"task": "sr"}, {"task": "denoise", "kernel": None}, {"noise": "cauchy"}):
        assert plan(learned, **options).schedule == plan(plain, **options).schedule


def test_a_large_picture_has_a_lower_sigma_under_a_blur_and_only_its_haste_depends_on_tol(learned, monkeypatch):
    cases = {"blurred": {}, "tol": {"tol": 1e-4}, "sharp": {"kernel": "gaussian:0"}, "sr": {"task": "sr"}}
    small = {name: plan(learned, **options).schedule for name, options in cases.items()}
    unlearned = plan(replace(learned, learned={})).schedule
    monkeypatch.setattr("bpp.prior.tuning.LARGE", PICTURE[0].numel())
    large = {name: plan(learned, **options).schedule for name, options in cases.items()}
    assert [large[name].sigma / small[name].sigma for name in cases] == pytest.approx([0.8, 0.8, 1, 1])
    assert large["blurred"].rho == pytest.approx(small["blurred"].rho / 0.8**2)
    assert [name for name in cases if large[name].rest] == ["blurred"]
    assert large["sharp"] == plan(learned, task="denoise", kernel=None).schedule
    assert not any(schedule.rest for schedule in small.values())
    assert plan(replace(learned, learned={})).schedule == unlearned


def test_the_start_stays_smooth_under_a_wide_kernel_and_faint_noise(learned, monkeypatch):
    def level(side, weights=learned):
        picture = random(3, 40, 40).float().sigmoid()
        return 0.003 * plan(weights, picture, kernel=np.eye(side), noise_level=0.003).schedule.variation_start

    assert [level(side) for side in (7, 15, 27, 31)] == pytest.approx([0.25 * 0.003, 0.0016 * 15 / 27, 0.0016, 0.0016])
    assert level(27, replace(learned, learned={})) == 0.003
    monkeypatch.setattr("bpp.prior.tuning.LARGE", 0)
    assert level(27) == pytest.approx(0.25 * 0.003)


def test_what_the_user_gives_wins_over_what_was_learned(learned):
    chosen = plan(learned, sigma=0.1, rho=0.2, strength=2, steplength=3, max_sweeps=1).schedule
    assert (chosen.sigma, chosen.rho, chosen.steplength, chosen.max_sweeps) == (0.1, 0.4, 3, 1)
    other = plan(learned, method="fb-bb-i").schedule
    assert (other.inertias, other.steplength * other.rho, other.max_sweeps) == ((), pytest.approx(1), 100)
    learned.save(Path("w.safetensors"))
    result = bpp.restore(photo(24, 24), weights="w.safetensors", simulate=True, beta_max=0.5, tol=0, max_sweeps=4)
    assert [step.inertia for step in result.history] == [0, 0.5, 0.3, 0.4]


def test_a_kernel_file_is_read_once_for_all_pictures(tiny_file, monkeypatch):
    reads, read = [], load_inputs.read_matrix
    monkeypatch.setattr(load_inputs, "read_matrix", lambda spec, side: reads.append(spec) or read(spec, side))
    np.save("psf.npy", np.ones((3, 3)))
    engine = Engine(bpp.Settings(kernel="psf.npy", weights=tiny_file, max_sweeps=0))
    for _ in range(2):
        engine.restore(Request(PICTURE), torch.device("cpu"))
    assert reads == ["psf.npy"]


def test_a_saved_kernels_error_survives_a_spreadsheet_and_a_newer_format_is_refused():
    Path("k.csv").write_text("1;2\n2;1\n# bpp kernel; version 1: error 0.0120\n")
    assert bpp.Settings(kernel="k.csv").blur.error == 0.012
    Path("k.csv").write_text("1,2\n2,1\n# bpp kernel, version 3: spread 3\n")
    with pytest.raises(bpp.InputError, match="upgrade"):
        bpp.restore(PICTURE, kernel="k.csv")
