import json
import signal
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bpp
from bpp.batch.console import Console
from bpp.operators.kernels import named_kernel
from tests.helpers import camera, finish, gloo_threads_at_exit, listing_threads, photo, psnr, save, script


def tree(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def test_a_simulation_its_report_and_its_dashboard(cli):
    result = cli("--image", save(Path("a.png"), photo()), "--simulate", "--blocks", 2, "--max-sweeps", 3, "--tol", 0)
    (entry,) = result.images
    assert (result.status, result.err, tree("restored")) == (0, "", ["a-degraded.png", "a.png"])
    assert (entry["status"], entry["sweeps"], entry["iterations"], len(entry["objective"])) == ("max_sweeps", 3, 6, 4)
    assert entry["psnr"] == pytest.approx(psnr(Image.open("restored/a.png"), photo()), abs=1e-4)
    assert entry["psnr"] > psnr(Image.open("restored/a-degraded.png"), photo()) + 2
    events = EventAccumulator(str(next(Path("runs").glob("*/a.png")))).Reload()
    assert [event.value for event in events.Scalars("objective/F")][::2] == pytest.approx(entry["objective"])
    names = {tag.split("/")[1] for tag in events.Tags()["scalars"]}
    of_steps = {"steplength", "backtracks", "inertia", "step_norm", "peak_memory_MB"}
    assert names == {"F", "merit", "data_term", "prior_term", "psnr", "ssim", *of_steps}
    assert len(events.Tags()["images"]) == 5


LARGE = (256, 256, "astronaut", 20, 100)
REFUSED = pytest.mark.xfail(strict=True, reason="the chooser puts the right Gaussian's risk at 0.33, and refuses it")


@pytest.mark.parametrize("crop", [LARGE, pytest.param((128, 128), marks=REFUSED)])
def test_estimates_can_be_pasted_back(cli, crop):
    save(Path("a.jpg"), camera(photo(*crop), named_kernel("gaussian:1.5"), 0.01)[0])
    line = cli("--image", "a.jpg", "--output", "auto.png").out.splitlines()[0]
    assert "--kernel gaussian:1." in line
    cli("--image", "a.jpg", "--output", "given.png", *line.split("estimated")[1].split())
    assert np.array_equal(Image.open("auto.png"), Image.open("given.png"))


@pytest.mark.parametrize("name", ["k.csv", "k.npy"])
@pytest.mark.parametrize("crop", [LARGE, (96, 96)])
def test_a_saved_kernel_gives_the_same_picture(cli, name, crop):
    blurred, _ = camera(photo(*crop), named_kernel("gaussian:2,1,30"), 0.01)
    arguments = ("--image", save(Path("a.png"), blurred), "--max-sweeps", 2, "--save-kernel", name)
    used = cli(*arguments).images[0]["settings"]
    again = bpp.restore(blurred, kernel=name, noise_level=used["noise_level"], max_sweeps=2)
    assert np.array_equal(again.image, Image.open("restored/a.png"))
    assert again.kernel.size > 1 and np.allclose(again.kernel, named_kernel(used["kernel"]))
    assert f"{name} exists" in cli(*arguments, "--output", "b.png").err


def test_the_user_is_told_when_no_blur_is_found(cli):
    result = cli("--image", save(Path("a.png"), photo(128, 128, top=40)), "--max-sweeps", 0)
    assert "a.png: no blur was found" in result.out
    assert "no blur was found" in result.images[0]["settings"]["remarks"][0]


def test_a_folder_is_mirrored_and_one_broken_picture_stops_nothing(cli):
    for name in ("a.png", "a.jpg", "sub dir/été [b].JPEG", "sub dir/c.tif"):
        save(Path("in", name), photo(9, 9))
    Path("in/notes.json").write_text("{}")
    Path("in/broken.png").write_bytes(b"\x89PNG")
    arguments = ("--image", "in", "--output", "in/out", "--task", "denoise", "--noise-level", 0)
    result = cli(*arguments)
    expected = ["a.jpg.png", "a.png", "sub dir/c.tif", "sub dir/été [b].png"]
    assert (result.status, tree("in/out")) == (1, expected)
    assert [entry["input"] for entry in result.images if entry["status"] == "failed"] == ["in/broken.png"]
    assert "broken.png" in result.err

    assert "exists; use --overwrite" in cli(*arguments).err
    save(Path("in/broken.png"), photo(9, 9))
    result = cli(*arguments, "--skip-existing")
    assert (result.status, len(result.images)) == (0, 5)
    assert "1 restored, 4 skipped" in result.out
    assert len(cli(*arguments, "--overwrite").images) == 5, "earlier outputs were taken as inputs"


def test_detector_counts_are_scaled_in_and_back(cli):
    counts = photo()[..., 1] * 100.0
    np.save("a.npy", counts + 500 * np.random.default_rng(0).standard_normal(counts.shape))
    result = cli("--image", "a.npy", "--task", "denoise")
    assert "--data-range 2" in result.out
    assert np.std(np.load("restored/a.npy") - counts) < 450
    assert cli("--image", "a.npy", "--data-range", 30000, "--overwrite").images[0]["settings"]["data_range"] == 30000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--task inpaint --mask small.png", "mask is 8×8"),
        ("--reference small.png", "reference is 8×8"),
        ("--output a.jpg", "transparency"),
    ],
)
def test_what_does_not_fit_the_picture_is_refused(cli, arguments, cause):
    save(Path("a.png"), np.dstack([photo(9, 9), photo(9, 9)[..., 0]]))
    save(Path("small.png"), photo(8, 8))
    result = cli("--image", "a.png", *arguments.split())
    assert (result.status, result.images[0]["output"]) == (1, None)
    assert cause in result.err


def test_a_file_that_is_not_a_report_is_not_replaced(cli):
    Path("notes.txt").write_text("mine")
    assert "is not a report" in cli("--image", "sample:coffee", "--report", "notes.txt").err


@pytest.mark.parametrize(("number", "method"), [(signal.SIGINT, "fb-bb-i-vm"), (signal.SIGTERM, "fb-c-i")])
def test_an_interrupted_run_goes_on_to_the_same_result(cli, monkeypatch, number, method):
    np.save("a.npy", photo(32, 32) / 255)
    arguments = ("--image", "a.npy", "--simulate", "--blocks", 4, "--max-sweeps", 5, "--tol", 0, "--method", method)
    (straight,) = cli(*arguments, "--output", "straight.npy").images
    with monkeypatch.context() as patch:
        patch.setattr(
            Console, "on_run_step", lambda self, run, step: step.iteration == 9 and signal.raise_signal(number)
        )
        assert cli(*arguments).status == 128 + number
    assert tree("restored") == ["a.npy.resume"]
    assert "use --resume" in cli(*arguments).err
    assert "another sigma" in cli(*arguments, "--resume", "--sigma", 0.1).err
    np.save("a.npy", photo(32, 32)[::-1] / 255)
    assert "another picture" in cli(*arguments, "--resume").err
    np.save("a.npy", photo(32, 32) / 255)
    steps = []
    monkeypatch.setattr(Console, "on_run_step", lambda self, run, step: steps.append(step.iteration))
    (resumed,) = cli(*arguments, "--resume").images
    assert (steps, tree("restored")) == (list(range(11, 21)), ["a-degraded.npy", "a.npy"])
    assert resumed["objective"] == pytest.approx(straight["objective"], rel=1e-5)
    assert np.allclose(np.load("restored/a.npy"), np.load("straight.npy"), atol=1e-3)


@pytest.mark.parametrize("names", ["abc", "a"])
@pytest.mark.slow
def test_two_processes_restore_each_picture_once_and_print_no_banners(tmp_path, names):
    for name in names:
        save(Path(f"in/{name}.png"), photo(9, 9))
    arguments = ("--image", "in", "--devices", 2, "--accelerator", "cpu", "--report", "r.json")
    status, output, errors = finish(script("restore.py", *arguments, cwd=tmp_path, env=listing_threads()))
    assert (status, errors) == (0, "")
    assert gloo_threads_at_exit() == []
    assert sorted(line[3] for line in output.splitlines() if "->" in line) == list(names)
    assert [entry["input"] for entry in json.loads(Path("r.json").read_text())["images"]] == [
        f"in/{name}.png" for name in names
    ]
    assert len(list(Path("runs").iterdir())) == 1
