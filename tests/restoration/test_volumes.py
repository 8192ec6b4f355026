import signal as signals
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, signal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bpp
from bpp.batch.console import Console
from bpp.images.read import read_stack
from bpp.operators.optics import Microscope, point_spread_function
from bpp.runtime import storage
from bpp.simulation.specimens import nuclei
from tests.helpers import finish, script

PSF = point_spread_function(Microscope(1.4, 1.515, 520, (0.2, 0.1, 0.1)), (5, 6, 6))
SCENE = 300 * nuclei((24, 42, 42), np.random.default_rng(3))
TRUTH = SCENE[4:-4, 5:-5, 5:-5]
PHOTONS = np.random.default_rng(0).poisson(signal.fftconvolve(SCENE, PSF, "valid").clip(0)).astype(np.uint16)
OPTICS = ("--na", 1.4, "--immersion", "oil", "--wavelength", 520, "--voxel-size", "0.2,0.1")


def error(volume):
    return np.sqrt(np.mean((volume - TRUTH) ** 2))


def stack_file(name="a.tif", volume=PHOTONS, axes="ZYX", **stated):
    tifffile.imwrite(name, volume, ome=True, photometric="minisblack", metadata={"axes": axes, **stated})
    np.save("psf.npy", PSF)
    return "--image", name


def test_a_volume_beats_its_planes_restored_alone_and_f_never_rises_in_eight_blocks():
    result = bpp.restore(PHOTONS, kernel=PSF, blocks="2x2x2", max_sweeps=2)
    planes = bpp.restore(PHOTONS, kernel=PSF[4], noise="poisson", max_sweeps=2).image
    assert error(result.image) < 0.8 * min(error(planes), error(PHOTONS))
    assert (result.image.dtype, result.settings["blocks"], result.settings["noise"]) == (
        "float32",
        [2, 2, 2],
        "poisson",
    )
    values = [result.objective[0], *(step.objective for step in result.history)]
    assert result.image.min() >= 0 and all(after < before for before, after in pairwise(values))


def test_the_reported_estimates_repeat_the_volume():
    first = bpp.restore(PHOTONS + 100, kernel=PSF, max_sweeps=0)
    given = {name: first.settings[name] for name in first.settings["estimated"]}
    assert len(given) == 3 and 80 < given["offset"] <= 100
    assert np.allclose(bpp.restore(PHOTONS + 100, kernel=PSF, max_sweeps=0, **given).image, first.image, rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{"noise": "gaussian"}, {"noise_level": 1e-4}, {"mask": np.eye(32)}, {"crop": (8, 4, 16, 20)}]
)
def test_other_options_go_with_a_volume(options):
    restored = bpp.restore(PHOTONS, kernel=PSF, max_sweeps=0, **options).image
    part = np.s_[:, 4:24, 8:24] if "crop" in options else np.s_[:]
    assert np.std(restored - TRUTH[part]) < np.std(PHOTONS[part] - TRUTH[part])


@pytest.mark.parametrize("boundary", ["open", "circular"])
def test_a_simulated_volume_is_scored(boundary):
    clean = torch.from_numpy(TRUTH / 300)
    result = bpp.restore(clean, axes="ZYX", kernel=PSF, simulate=True, boundary=boundary, max_sweeps=0)
    assert result.psnr > -10 * (result.degraded - clean).square().mean().log10() + 1 and 0 < result.ssim < 1


def test_missing_voxels_stay_missing_and_an_empty_volume_stays_empty():
    holed = PHOTONS.astype(np.float32)
    holed[5, 10:13, 10:13] = np.nan
    assert np.array_equal(np.isnan(bpp.restore(holed, kernel=PSF, max_sweeps=0).image), np.isnan(holed))
    known = {"gain": 1, "offset": 0, "read_noise": 0, "max_sweeps": 0}
    assert bpp.restore(np.zeros_like(holed), kernel=PSF, **known).image.max() < 0.01


def test_a_volume_in_strips_and_on_disk_is_the_same(monkeypatch):
    whole = bpp.restore(PHOTONS, kernel=PSF, max_sweeps=0).image
    monkeypatch.setattr(storage, "STRIP", 8000)
    monkeypatch.setattr("bpp.operators.volume.LARGEST_GRID", 20_000)
    with storage.on_disk(Path()):
        assert np.std(bpp.restore(PHOTONS, kernel=PSF, max_sweeps=0).image - whole) < 0.02 * whole.std()


def test_each_channel_gets_the_psf_of_its_own_wavelength_and_saved_psfs_repeat_the_run(cli):
    sizes = {"PhysicalSizeZ": 200, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    small = np.stack([PHOTONS[4:12, 8:24, 8:24]] * 2, axis=1)
    image = stack_file(volume=small, axes="ZCYX", Channel={"EmissionWavelength": [461, 670]}, **sizes)
    assert "give --na, --immersion" in cli(*image, "--kernel", "widefield").err
    run = cli(*image, "--kernel", "widefield", *OPTICS[:4], "--max-sweeps", 0, "--save-kernel", "psf.tif")
    assert "461 nm" in run.out and "670 nm" in run.out
    expected = [point_spread_function(Microscope(1.4, 1.515, nm, (0.2, 0.1, 0.1)), (8, 16, 16)) for nm in (461, 670)]
    assert np.allclose(tifffile.imread("psf.tif"), expected)
    assert cli(*image, "--kernel", "psf.tif:0", "psf.tif:1", "--max-sweeps", 0, "--output", "b.tif").err == ""
    restored = read_stack(Path("restored/a.tif"))
    assert (restored.pixels.dtype, restored.axes, restored.optics.voxel[1]) == ("float32", "ZCYX", 0.1)
    assert np.allclose(tifffile.imread("b.tif"), restored.stored(), rtol=1e-3, atol=0.01)


def lone_cell(falloff=0.0, glow=0.0):
    """The photons from a ball in an empty field under a wide-field PSF, and the truth."""
    scene = 3000 * ndimage.gaussian_filter(1.0 * (np.linalg.norm(np.mgrid[-5:5, -12:12, -12:12], axis=0) < 4), 0.7)
    psf = point_spread_function(Microscope(1.4, 1.515, 520, (0.3, 0.25, 0.25), falloff=falloff), scene.shape)
    light = signal.fftconvolve(scene, psf, "same").clip(0) + glow
    return np.random.default_rng(0).poisson(light).astype(np.uint16), scene + glow


CELL_OPTICS = (*OPTICS[:6], "--voxel-size", "0.3,0.25", "--gain", 1, "--offset", 0, "--read-noise", 0)


@pytest.mark.slow
def test_each_channel_gets_the_lens_that_fits_it_and_keeps_it_over_time(cli):
    (ideal, _), (dimmed, truth) = lone_cell(), lone_cell(falloff=2.5)
    image = stack_file(volume=np.array([[ideal, dimmed], [dimmed, ideal]]), axes="TCZYX")
    run = cli(*image, "--kernel", "widefield", *CELL_OPTICS, "--max-sweeps", 0, "--save-kernel", "psf.tif")
    assert [one["kernel"] for one in run.images[0]["settings"]["channels"]] == ["widefield", "widefield (apodised)"]
    assert run.out.count("steep rays dimmed") == 1
    given = (*image, *CELL_OPTICS[-6:], "--max-sweeps", 0, "--output", "b.tif", "--kernel", "psf.tif:0", "psf.tif:1")
    cli(*given)
    restored = tifffile.imread("restored/a.tif")
    assert np.allclose(tifffile.imread("b.tif"), restored, rtol=1e-3, atol=0.1)
    assert np.std(restored[0, 1] - truth) < 0.7 * np.std(restored[1, 0] - truth)


@pytest.mark.parametrize("glow", [0, 200])
def test_an_even_glow_is_a_floor_so_that_a_cell_has_no_dark_rim(glow):
    photons, _ = lone_cell(glow=glow)
    psf = point_spread_function(Microscope(1.4, 1.515, 520, (0.3, 0.25, 0.25)), photons.shape)
    known = {"kernel": psf, "gain": 1, "offset": 0, "read_noise": 0, "max_sweeps": 1}
    result = bpp.restore(photons, **known)
    assert 0.5 * glow <= result.image.min() <= glow + 0.1
    assert any(f"background of {result.image.min():.3g};" in line for line in result.settings["remarks"]) == bool(glow)
    assert bpp.restore(photons, nonnegative=False, **known).image.min() < 0.3 * glow + 0.1


def test_a_dark_cell_in_a_bright_medium_gets_no_floor():
    hollow = (400 - lone_cell()[0] / 10).astype(np.float32)
    assert not bpp.restore(hollow, kernel=PSF, gain=1, offset=0, read_noise=0, max_sweeps=0).settings["remarks"]


def test_a_psf_with_other_voxels_is_resampled_with_a_warning():
    fine = np.zeros((31, 31, 31))
    fine[15, 15, 15] = 1
    calibration = {"imagej": True, "resolution": (20, 20), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 0.1}}
    tifffile.imwrite("psf.tif", ndimage.gaussian_filter(fine, 3).astype(np.float32), **calibration)
    with pytest.warns(bpp.RestorationWarning, match="resampled"):
        kernel = bpp.restore(PHOTONS, kernel="psf.tif", voxel_size=(0.2, 0.1, 0.15), max_sweeps=0).kernel
    profiles = (kernel.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    variances = [profile @ (np.arange(len(profile)) - len(profile) // 2) ** 2 for profile in profiles]
    assert variances == pytest.approx(np.array([1.5, 1.5, 1]) ** 2 + 1 / 12, rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--kernel", "psf.npy", "--axes", "TYX"), "planes along Z"),
        (("--kernel", "psf.npy", "--task", "sr"), "only for task deblur"),
        (("--kernel", "psf.npy", "--method", "dpir"), "takes no 3-D PSF"),
        (("--kernel", "psf.npy", "disk:2"), "all 2-D or all 3-D"),
        (("--kernel", "confocal", *OPTICS, "--immersion", "water"), "higher index"),
        (("--kernel", "confocal", *OPTICS, "--wavelength", "0.52"), "200 to 2000 nm"),
        (("--kernel", "confocal", *OPTICS, "--wavelength", "461,520"), "2 wavelengths"),
        (("--kernel", "confocal", *OPTICS, "--voxel-size", "200,100,100"), "micrometres"),
        (("--kernel", "confocal", *OPTICS, "--voxel-size", "0,2,0,1"), "Z,Y,X"),
        (("--blocks", "2x2x2"), "need a 3-D PSF"),
    ],
)
def test_what_does_not_fit_a_volume_is_refused(cli, arguments, cause):
    run = cli(*stack_file(), *arguments)
    assert run.status and cause in run.err


def test_an_interrupted_volume_ends_as_it_would_have_and_shows_from_the_side(cli, monkeypatch):
    arguments = (*stack_file(), "--kernel", "psf.npy", "--blocks", 2, "--max-sweeps", 1)
    cli(*arguments, "--output", "straight.tif", "--compare", "page.html")
    assert "From the side" in Path("page.html").read_text()
    (log,) = Path("runs").rglob("*.tif/events.*")
    (shown,) = EventAccumulator(str(log)).Reload().Images("pictures/2 after")
    assert (shown.height, shown.width) == (32 + 1 + 16, 32)
    with monkeypatch.context() as patch:
        patch.setattr(Console, "on_run_start", lambda *_: signals.raise_signal(signals.SIGINT))
        assert "interrupted after 1 block" in cli(*arguments).err
    (resumed,) = cli(*arguments, "--resume").images
    assert (resumed["error"], resumed["iterations"]) == (None, 2)
    assert np.allclose(tifffile.imread("restored/a.tif"), tifffile.imread("straight.tif"), atol=0.01)


@pytest.mark.slow
def test_two_processes_share_a_volume(cli, tmp_path):
    arguments = (*stack_file(), "--kernel", "psf.npy", "--blocks", "1x2x1", "--max-sweeps", 2)
    cli(*arguments, "--output", "alone.tif")
    status, _, errors = finish(script("restore.py", *arguments, "--devices", 2, cwd=tmp_path))
    assert status == 0, errors
    assert np.allclose(tifffile.imread("restored/a.tif"), tifffile.imread("alone.tif"), atol=0.05)
