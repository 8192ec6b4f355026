"""Work in strips and on disk gives what work on whole pictures in memory gives."""

import mmap
import shutil
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import tifffile
import torch
import torch.nn.functional as F
from astropy.io import fits
from scipy import ndimage

from bpp import InputError
from bpp.batch import memory_limit
from bpp.images.read import read_stack
from bpp.operators.interpolation import fill_holes
from bpp.problem.noise import poisson
from bpp.runtime import storage
from tests.helpers import camera, photo, random, save

SOFT = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5)


@pytest.fixture
def spill(monkeypatch):
    """After the call, strips have 16 rows and all state goes to disk. Returns the sizes of the files made."""

    def start():
        sizes, mapping, job = [], storage._Disk.mapping, memory_limit.HostMemoryLimit.job
        monkeypatch.setattr(storage, "STRIP", 64)
        monkeypatch.setattr(storage._Disk, "mapping", lambda self, size: sizes.append(size) or mapping(self, size))
        monkeypatch.setattr(memory_limit.memory, "host_available", lambda: 10**9)
        monkeypatch.setattr(memory_limit.HostMemoryLimit, "job", lambda self, state, *rest: job(self, 4 * 10**8, *rest))
        return sizes

    return start


def captioned():
    pixels = camera(photo(176, 176), SOFT, 0.01)[0]
    pixels[:6], pixels[128:136, 20:120:4], pixels[[40, 70, 95], [30, 90, 60]] = 0, 255, 255
    return save(Path("in.png"), pixels, compress_level=1), []


def transparent():
    alpha = np.clip(9 * np.arange(50)[:, None] - 5 * np.arange(40), 0, 255).astype(np.uint8)
    return save(Path("in.png"), np.dstack([photo(50, 40), alpha])), ["--task", "sr", "--scale", 3]


def stars():
    sky = np.full((100, 90), 30.0)
    sky[[15, 32, 64, 80], [20, 60, 30, 70]] = 5e3, 4e4, 2e4, 1e4
    counts = np.random.default_rng(0).poisson(ndimage.convolve(sky, SOFT)).astype(np.float32)
    counts[44:52, 5:15] = np.nan
    fits.writeto("in.fits", counts)
    return Path("in.fits"), ["--kernel", "gaussian:1.5", "--noise", "poisson", "--gain", 1, "--offset", 0]


def stack():
    planes = np.moveaxis(photo(50, 40), -1, 0).astype(np.uint16) * 16
    tifffile.imwrite("in.tif", planes, imagej=True, metadata={"axes": "ZYX"}, compression="zlib")
    return Path("in.tif"), ["--task", "denoise"]


def array():
    np.save("in.npy", np.asfortranarray(photo(50, 40) / 255).astype(">f8"))
    mask = save(Path("mask.png"), (random(50, 40) > 0).numpy())
    return Path("in.npy"), ["--simulate", "--task", "inpaint", "--mask", mask]


@pytest.mark.parametrize("make", [captioned, transparent, stars, stack, array])
def test_state_on_disk_gives_the_same_picture_and_leaves_no_file(cli, tiny_file, spill, make):
    source, flags = make()
    common = "--image", source, *flags, "--weights", tiny_file, "--max-sweeps", 2, "--blocks", 4, "--log-dir", "none"
    paths = [Path(f"out/{name}{source.suffix}") for name in ("memory", "disk")]
    first = cli(*common, "--output", paths[0])
    sizes = spill()
    second = cli(*common, "--output", paths[1])
    assert (first.status, second.status) == (0, 0), second.err
    assert len(sizes) > 6
    degraded = [path.with_stem(f"{path.stem}-degraded") for path in paths if "--simulate" in flags]
    assert set(Path("out").iterdir()) == {*paths, *degraded}
    assert second.images[0]["settings"]["warnings"] == first.images[0]["settings"]["warnings"]
    expected, written = map(read_stack, paths)
    step = 1e-3 * np.nanstd(expected.pixels) if expected.is_float else 1
    np.testing.assert_allclose(written.pixels.astype(float), expected.pixels, atol=step, rtol=1e-4)
    if expected.alpha is not None:
        np.testing.assert_allclose(written.alpha.astype(float), expected.alpha, atol=1)


def test_photons_are_drawn_in_strips_as_torch_would_draw_them_whole(monkeypatch):
    monkeypatch.setattr(poisson, "STRIP", 64)
    light, noise = 20 * random(3, 19, 23).abs(), poisson.Poisson(0.03, poisson.Counts(gain=1, offset=0, read_noise=0))
    expected = torch.poisson(light, torch.Generator().manual_seed(1))
    assert torch.equal(noise.simulate(light, torch.Generator().manual_seed(1)), expected)


def test_holes_are_filled_in_strips_as_torch_would_fill_them_whole(monkeypatch):
    def whole(picture, seen):
        if seen.all():
            return picture
        weight = F.avg_pool2d(seen.double(), 2, ceil_mode=True)
        coarse = whole(F.avg_pool2d(picture * seen, 2, ceil_mode=True) / weight.clamp(min=1e-6), weight > 0)
        return picture.where(seen, F.interpolate(coarse[None], picture.shape[1:], mode="bilinear")[0])

    monkeypatch.setattr(storage, "STRIP", 64)
    picture, seen = random(3, 75, 41), random(1, 75, 41, seed=1) > 1.2
    torch.testing.assert_close(fill_holes(picture.where(seen, torch.nan), seen), whole(picture, seen))


@pytest.mark.skipif(not hasattr(mmap, "MADV_DONTNEED"), reason="the system decides when pages go")
def test_pages_that_are_given_back_keep_their_values(tmp_path):
    disk = storage._Disk(tmp_path)
    values = np.ndarray(1 << 23, np.int32, disk.mapping(1 << 25))
    values[:] = np.arange(len(values))
    before = psutil.Process().memory_info().rss
    disk._give_back()
    assert before - psutil.Process().memory_info().rss > values.nbytes / 2
    assert np.array_equal(values, np.arange(len(values)))


def test_too_little_disk_is_refused_before_any_work(cli, spill, monkeypatch):
    sizes = spill()
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=10**8))
    run = cli("--image", save(Path("in.png"), photo()))
    assert run.status and not sizes
    assert "needs 0.6GB of disk, but 0.1GB is free" in run.err


def test_a_folder_that_takes_no_files_is_named(tmp_path):
    with storage.on_disk(tmp_path / "gone"), pytest.raises(InputError, match=r"cannot keep .* in .*gone"):
        storage.new_array((2 * storage.STRIP,), np.uint8)


def test_a_bound_that_the_libraries_alone_exceed_is_refused(cli):
    run = cli("--image", save(Path("in.png"), photo()), "--max-host-memory", "200MB")
    assert run.status and "--max-host-memory must be at least" in run.err


def test_a_format_whose_decoder_does_not_fit_is_refused_with_one_that_does(cli, monkeypatch):
    monkeypatch.setattr(memory_limit.memory, "host_available", lambda: 10**6)
    run = cli("--image", save(Path("in.png"), photo(400, 300)))
    assert run.status and "convert it to TIFF" in run.err


def test_strips_of_an_array_are_shared_among_threads_unless_memory_is_short(monkeypatch, tmp_path):
    monkeypatch.setattr(storage, "STRIP", 64)
    plane, threads = random(100, 20).numpy(), set()

    def smoothed(part):
        threads.add(threading.current_thread())
        return ndimage.maximum_filter(part, 5)

    with storage.on_disk(tmp_path):
        assert np.array_equal(storage.in_strips(smoothed, plane, reach=2), ndimage.maximum_filter(plane, 5))
    assert threads == {threading.current_thread()}
    assert np.array_equal(storage.in_strips(smoothed, plane, reach=2), ndimage.maximum_filter(plane, 5))
    assert len(threads) > 1
