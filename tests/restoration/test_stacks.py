import signal

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import bpp
from bpp.batch.console import Console
from tests.helpers import camera, found, photo, psnr

QUICK = {"task": "denoise", "max_sweeps": 0}


def planes(count, side=32, noise=0.05):
    clean = np.stack([photo(side, side, "camera", 100 + 9 * index, 200) / 255 for index in range(count)])
    return clean + np.reshape(noise, (-1, 1, 1)) * np.random.default_rng(0).standard_normal(clean.shape), clean


@pytest.mark.parametrize(("axes", "order"), [("ZCYX", (0, 1, 2, 3)), ("CZYX", (1, 0, 2, 3)), ("YXZC", (2, 3, 0, 1))])
def test_each_plane_is_restored_as_it_would_be_alone_with_its_channels_kernel(axes, order):
    stack, kernels = planes(4)[0].reshape(2, 2, 32, 32), ["gaussian:1", "disk:2"]
    options = {"noise_level": 0.05, "max_sweeps": 1}
    result = bpp.restore(stack.transpose(order), axes=axes, kernel=kernels, **options)
    restored = result.image.transpose(np.argsort(order))
    for depth, channel in np.ndindex(2, 2):
        alone = bpp.restore(stack[depth, channel], kernel=kernels[channel], **options).image
        assert psnr(restored[depth, channel], alone.clip(0, 1)) > 40
    assert [channel["kernel"] for channel in result.settings["channels"]] == kernels


def test_a_channels_planes_share_their_estimates_and_channels_do_not(monkeypatch):
    levels = []
    start = bpp.restoration.stack.Stack.on_run_start
    spy = lambda self, run: (levels.append(run.plan.degradation.noise_level), start(self, run))  # noqa: E731
    monkeypatch.setattr(bpp.restoration.stack.Stack, "on_run_start", spy)
    found(planes(6, 64, [0.02, 0.06] * 3)[0].reshape(3, 2, 64, 64), task="denoise", axes="ZCYX")
    assert levels == [levels[0]] * 3 + [levels[3]] * 3
    assert (levels[0], levels[3]) == pytest.approx((0.02, 0.06), rel=0.25)


def test_a_tensor_stack_comes_back_as_one_and_is_scored_whole():
    noisy, clean = (torch.from_numpy(values).float() for values in planes(5))
    result = bpp.restore(noisy, reference=clean, **QUICK)
    assert (result.image.shape, result.image.dtype, result.settings["planes"]) == (noisy.shape, torch.float32, 5)
    assert result.psnr == pytest.approx(psnr(result.image, clean), abs=0.01)
    assert result.psnr > psnr(noisy, clean) + 3


@pytest.mark.parametrize("bands", [2, 4, 6])
def test_every_band_of_a_file_is_restored(cli, bands):
    noisy, clean = (np.moveaxis(values, 0, -1).astype(np.float32) for values in planes(bands))
    tifffile.imwrite("a.tif", noisy, photometric="minisblack", planarconfig="contig", extrasamples=[0] * (bands - 1))
    assert cli("--image", "a.tif", "--task", "denoise", "--max-sweeps", 0).status == 0
    restored = tifffile.imread("restored/a.tif")
    assert all(psnr(restored[..., b], clean[..., b]) > psnr(noisy[..., b], clean[..., b]) + 3 for b in range(bands))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--axes", "ZCYX"), "do not fit its shape, 5×32×32"),
        (("--axes", "ZYY"), "axes must be"),
        (("--kernel", "disk:1", "disk:2"), "2 kernels"),
        (("--output", "a.png"), "cannot hold several planes"),
    ],
)
def test_what_does_not_fit_the_stack_is_refused(cli, arguments, cause):
    np.save("a.npy", planes(5)[0])
    run = cli("--image", "a.npy", *arguments)
    assert run.status and cause in run.err


def test_a_stack_interrupted_in_its_second_channel_ends_as_it_would_have(cli, monkeypatch):
    counts = np.random.default_rng(0).poisson(80 * planes(4)[1]).reshape(2, 2, 32, 32).astype(np.uint16)
    tifffile.imwrite("a.tif", counts, imagej=True, metadata={"axes": "ZCYX"})
    arguments = ("--image", "a.tif", "--kernel", "gaussian:1", "--noise", "poisson", "--max-sweeps", 2, "--tol", 0)
    arguments += ("--max-memory", "1GB")  # on a GPU, its default follows the free memory
    (straight,) = cli(*arguments, "--output", "straight.tif").images
    with monkeypatch.context() as patch:
        stop = lambda self, run, step=None: step and run.place[0] == 3 and signal.raise_signal(signal.SIGINT)  # noqa: E731
        patch.setattr(Console, "on_run_step", stop)
        assert "after 3 of 4 planes" in cli(*arguments).err
    started = []
    monkeypatch.setattr(Console, "on_run_start", lambda self, run: started.append(run.place))
    monkeypatch.setattr(Console, "on_run_step", lambda *_: None)
    (resumed,) = cli(*arguments, "--resume").images
    assert (started, resumed["iterations"], resumed["settings"]) == ([(3, 4)], 8, straight["settings"])
    assert np.array_equal(tifffile.imread("restored/a.tif"), tifffile.imread("straight.tif"))


def test_values_that_were_cut_off_before_an_interruption_are_counted_after_it(cli, monkeypatch):
    lines = np.zeros((2, 32, 32))
    lines[:, :, 8::16] = 750
    tifffile.imwrite("a.tif", (20 + ndimage.gaussian_filter(lines, (0, 0, 1.4))).astype(np.uint8))
    arguments = ("--image", "a.tif", "--kernel", "gaussian:1.4", "--noise-level", 0.002, "--axes", "ZYX")
    straight = cli(*arguments, "--output", "straight.tif").err
    assert "were cut off" in straight
    with monkeypatch.context() as patch:
        patch.setattr(Console, "on_run_step", lambda _, run, step: run.place[0] and signal.raise_signal(signal.SIGINT))
        assert "after 1 of 2 planes" in cli(*arguments).err
    assert cli(*arguments, "--resume").err == straight


@pytest.mark.parametrize("odd", ["chart", "static", "flash"])
def test_an_odd_frame_does_not_change_the_others(odd):
    frames = [
        camera(0.5 * photo(96, 96, "camera", 80, 180 + n), np.ones((3, 3)) / 9, 0.01, seed=n)[0] for n in range(4)
    ]
    frames = [frame.astype(np.uint16) * 16 for frame in frames]
    extra = {
        "chart": 4000 * (np.indices((64, 64)).sum(axis=0) // 4 % 2),
        "static": np.random.default_rng(0).integers(4000, size=(64, 64)),
        "flash": 4 * frames[0],
    }[odd].astype(np.uint16)
    stacks = np.stack(frames), np.stack([*frames[:2], extra, *frames[2:]])
    without, among = (bpp.restore(stack, axes="TYX", kernel="box:3", max_sweeps=1).image for stack in stacks)
    assert np.array_equal(np.delete(among, 2, axis=0), without)


def moving(speed, count=9):
    """The clean frames, and the noisy ones."""
    clean = np.stack([photo(48, 48, "camera", 100 + speed * index, 200) / 255 for index in range(count)])
    return clean, clean + 0.06 * np.random.default_rng(0).standard_normal(clean.shape)


@pytest.mark.parametrize(("axes", "speed", "least_gain"), [("TYX", 0, 3), ("ZYX", 0, 3), ("TYX", 4, -0.1)])
def test_neighbouring_planes_help_where_the_scene_holds_still_and_do_no_harm_where_it_moves(axes, speed, least_gain):
    clean, noisy = moving(speed)
    together, alone = (bpp.restore(noisy, axes=named, noise_level=0.06, **QUICK).image for named in (axes, "CYX"))
    assert psnr(together, clean) > psnr(alone, clean) + least_gain


def test_a_repeated_frame_is_denoised_as_it_would_be_alone():
    frame = moving(0, 1)[1][0]
    together, alone = (bpp.restore(one, noise_level=0.06, **QUICK).image for one in (np.stack([frame] * 5), frame))
    assert np.abs(together - alone).max() < 1e-3


def test_a_spot_that_shows_in_one_frame_stays_there():
    _, noisy = moving(0)
    noisy[4, 20:25, 20:25] += 0.3
    spot = bpp.restore(noisy, axes="TYX", noise_level=0.06, **QUICK).image[:, 21:24, 21:24].mean(axis=(1, 2))
    assert spot[4] - spot[0] > 0.24 and abs(spot[3] - spot[0]) < 0.03
