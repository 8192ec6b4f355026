import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from bpp.batch.jobs import FileOptions
from bpp.cli.options import _PLACEHOLDERS, parse_options
from bpp.restoration.settings import Settings
from tests.helpers import ROOT, photo, save


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--noise-level 25", "did you mean 25/255?"),
        ("--noise-level nan", "finite"),
        ("--task sr --scale 2.5", "whole number"),
        ("--task inpaint", "needs a mask"),
        ("--task inpaint --mask gone.png", "gone.png: no such file"),
        ("--noise cauchy --method FB-C", "not convex"),
        ("--method fast", "fb-bb-i"),
        ("--method dpir --blocks 4", "whole picture"),
        ("--kernel gauss:2", "gaussian:STD"),
        ("--save-kernel k.png", "must end in .npy or .csv"),
        ("--blocks 0", "ROWSxCOLS"),
        ("--max-memory 500", "give a unit"),
        ("--delta 1", "below 1"),
        ("--alpha-max 1e-9", "alpha_max"),
        ("--final-denoise perhaps", "true or false"),
        ("--output out.xyz", ".png"),
        ("--output a.png --overwrite", "is an input"),
        ("--output a.png/b.png", "not a folder"),
        ("--report a.png", "also an input"),
        ("--weights gone.ckpt", "gone.ckpt: no such file"),
        ("--accelerator mps --devices 9", "--accelerator mps"),
        ("--colour", "unrecognized"),
        pytest.param("--" + "1.5GiB" * 30_000, "10,000 characters", id="long"),
    ],
)
def test_unusable_options_exit_2_and_write_nothing(cli, arguments, cause):
    save(Path("a.png"), photo())
    result = cli("--image", "a.png", *arguments.split())
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert cause in result.err
    assert [path.name for path in Path().iterdir()] == ["a.png"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_yaml_is_read_and_flags_win(encoding):
    text = "image: é.png\r\ntol: 1e-5\r\nnoise-level: 7.65/255\r\n"
    text += "blocks: 3x5\r\nmethod: GD-BB\r\nsimulate: yes\r\nseed: 4\r\nrho:\r\n"
    Path("c.yaml").write_bytes(text.encode(encoding))
    settings, options = parse_options(["--seed", "5", "--config", "c.yaml", "--simulate", "false"])
    assert (settings.tol, settings.blocks, settings.method, settings.seed, settings.simulate) == (
        1e-5,
        (3, 5),
        "gd-bb",
        5,
        False,
    )
    assert (settings.noise_level, options.image) == (pytest.approx(0.03), ["é.png"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sigam: 1", "sigam; did you mean sigma?"),
        ("version: 2", "version 2"),
        ("a: [", "not valid YAML"),
        ("- a", "key: value"),
    ],
)
def test_bad_yaml(cli, text, cause):
    Path("c.yaml").write_text(text)
    assert cause in cli("--image", "sample:coffee", "--config", "c.yaml").err


@pytest.mark.parametrize("preset", ["paper_deblur", "paper_sr", "paper_cauchy"])
def test_the_presets_run_from_any_folder(cli, preset):
    save(Path("a.png"), photo(33, 35))
    (entry,) = cli("--config", f"configs/{preset}.yaml", "--image", "a.png", "--max-sweeps", 2).images
    assert entry["objective"][-1] < entry["objective"][0]
    assert np.isfinite(entry["psnr"])


def test_every_setting_has_a_flag():
    assert {item.name for item in (*fields(Settings), *fields(FileOptions))} == set(_PLACEHOLDERS) - {"config"}


@pytest.mark.parametrize(
    "arguments", [["--help"], ["--image", "sample:coffee", "--kernel", "box:0"], ["--image", "gone.png"]]
)
def test_help_and_errors_do_not_wait_for_torch(arguments):
    process = subprocess.run(
        [sys.executable, "-X", "importtime", ROOT / "restore.py", *arguments], capture_output=True, text=True
    )
    assert "bpp.cli.options" in process.stderr
    assert " torch" not in process.stderr
