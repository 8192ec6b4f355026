"""No file is lost: not to a full disk, and not to another run."""

import os
import resource
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from bpp import InputError
from bpp.batch import report, resume
from bpp.batch.console import Console
from bpp.batch.page.write import Section, write_page
from bpp.cli import train
from bpp.images.formats import WRITABLE
from bpp.images.matrices import write_matrix
from bpp.images.picture import Picture
from bpp.images.read import read_stack
from bpp.images.write import write_picture
from bpp.runtime import writing
from tests.helpers import photo, save

QUICK = ("--task", "denoise", "--max-sweeps", 0, "--log-dir", "none")
CUTS = {"start": lambda size: 0, "middle": lambda size: size // 2, "last byte": lambda size: size - 1}
each_cut = pytest.mark.parametrize("cut", CUTS.values(), ids=CUTS)


@contextmanager
def room_for(size):
    """The system cuts a write short at this size, and refuses the next, as a full disk does."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def with_header(path, write):
    write(path)
    picture = read_stack(Path(path))
    os.unlink(path)
    return picture


def writers(tiny):
    pixels, grey = photo(99, 99), photo(99, 99, "camera")
    kinds = {kind.name: ending for ending, kind in WRITABLE.items()}
    pictures = {f"a{ending}": Picture(pixels, origin="mark") for ending in kinds.values()}
    pictures["deep.png"] = Picture(pixels.astype(np.uint16))
    pictures["b.ome.tif"] = with_header("in.ome.tif", lambda path: tifffile.imwrite(path, np.stack([grey] * 2)))
    units = fits.HDUList([fits.PrimaryHDU(grey), fits.ImageHDU(grey)])
    pictures["b.fits"] = with_header("in.fits", units.writeto)
    return {
        **{name: lambda path, picture=picture: write_picture(path, picture) for name, picture in pictures.items()},
        **dict.fromkeys(["k.npy", "k.csv"], lambda path: write_matrix(path, grey / 7)),
        "r.json": lambda path: report.write_report(path, [report.failed("a", "b").entry], [], False),
        "p.html": lambda path: write_page(path, [Section("a", None, None)], ""),
        "w.safetensors": tiny.save,
    }


@each_cut
def test_a_write_that_is_cut_short_is_an_error_and_leaves_the_earlier_file(tiny, cut):
    for name, write in writers(tiny).items():
        write(path := Path(name, name))
        earlier = path.read_bytes()
        with (
            pytest.raises((InputError, OSError), match=f"cannot write {path}: File too large"),
            room_for(cut(len(earlier))),
        ):
            write(path)
        assert (path.read_bytes() == earlier, os.listdir(name)) == (True, [name]), name


@contextmanager
def cutting(monkeypatch, name, size):
    """Only the file of that name meets a full disk."""
    real = writing.scratch_for

    @contextmanager
    def limited(path, *arguments):
        with room_for(size if path.name == name else resource.RLIM_INFINITY), real(path, *arguments) as scratch:
            yield scratch

    with monkeypatch.context() as patch:
        patch.setattr(writing, "scratch_for", limited)
        patch.setattr(resume, "scratch_for", limited)
        yield


@each_cut
def test_a_saved_state_that_is_cut_short_is_an_error_and_leaves_the_earlier_one(cli, monkeypatch, cut):
    arguments = (
        "--image",
        save(Path("a.png"), photo(16, 16)),
        "--kernel",
        "disk:2",
        "--log-dir",
        "none",
        "--overwrite",
    )
    monkeypatch.setattr(Console, "on_run_start", lambda *_: signal.raise_signal(signal.SIGTERM))
    monkeypatch.setattr("bpp.restoration.run.time.perf_counter", lambda: 0.0)  # so that both states have one size
    cli(*arguments)
    earlier = Path("restored/a.png.resume").read_bytes()
    with cutting(monkeypatch, "a.png.resume", cut(len(earlier))):
        assert "cannot save the work so far" in cli(*arguments).err
    assert (Path("restored/a.png.resume").read_bytes() == earlier, len(os.listdir("restored"))) == (True, 1)


@pytest.mark.parametrize("name", ["last.ckpt", "config.yaml"])
@pytest.mark.slow
def test_a_training_runs_file_that_is_cut_short_is_an_error_and_leaves_the_earlier_one(monkeypatch, capsys, name):
    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["train.py", "--output", "run", *arguments.split()])
        return train.main()

    small = "--model.weights none --model.nc [4,4,4,4] --model.kernels box:3 --data.crop_size 16 --data.val_size 32"
    run(f"{small} --data.val_count 1 --trainer.max_steps 1")
    earlier = {path: path.read_bytes() for path in Path("run").iterdir()}
    run("--resume --trainer.max_steps 2")
    size = Path("run", name).stat().st_size
    for cut in CUTS.values():
        for path, content in earlier.items():
            path.write_bytes(content)
        with cutting(monkeypatch, name, cut(size)):
            assert run("--resume --trainer.max_steps 2") == 1
        assert f"cannot write run/{name}: File too large" in capsys.readouterr().err
        assert Path("run", name).read_bytes() == earlier[Path("run", name)]


def test_the_content_reaches_the_disk_before_it_takes_the_name(monkeypatch):
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda file: flushed.append((os.fstat(file).st_size, Path("a").exists())))
    with writing.writing(Path("a")) as file:
        file.write(b"12345")
    assert flushed[0] == (5, False)


@pytest.mark.parametrize("links", [True, False], ids=["with links", "without"])
@pytest.mark.parametrize("name", ["restored/a.png", "k.npy", "report.json", "page.html"])
def test_a_file_that_appears_during_the_run_is_not_replaced(cli, monkeypatch, name, links):
    def no_links(*_):
        raise PermissionError(1, "Operation not permitted")

    Path("restored").mkdir()
    monkeypatch.setattr(os, "link", os.link if links else no_links)
    monkeypatch.setattr(Console, "on_run_start", lambda *_: Path(name).write_text('{"images": "mine"}'))
    arguments = (
        "--image",
        save(Path("a.png"), photo(16, 16)),
        *QUICK,
        "--save-kernel",
        "k.npy",
        "--compare",
        "page.html",
    )
    result = cli(*arguments)
    assert (result.status, Path(name).read_text()) == (1, '{"images": "mine"}')
    assert f"{name}: another file took this name" in result.err
    assert cli(*arguments, "--overwrite").status == 0 and b"mine" not in Path(name).read_bytes()[:20]


def test_an_unwritable_folder_is_refused_at_the_first_try_on_windows_too(cli, monkeypatch):
    picture, tries = save(Path("a.png"), photo(16, 16)), []

    def denied(*arguments, **_):
        tries.append(arguments)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "open", denied)
    monkeypatch.setattr("tempfile._os", type("Windows", (), {**vars(os), "name": "nt"}))
    result = cli("--image", picture, *QUICK)
    assert (result.status, "Access is denied" in result.err, len(tries)) == (2, True, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_resumed_state_is_not_mapped_when_it_is_replaced_or_removed(cli, monkeypatch):
    np.save("a.npy", np.stack([photo(16, 16, "camera")] * 2))
    arguments = ("--image", "a.npy", "--kernel", "disk:2", "--max-sweeps", 3, "--tol", 0, "--resume")
    with monkeypatch.context() as patch:
        patch.setattr(Console, "on_run_start", lambda _, run: run.place[0] and signal.raise_signal(signal.SIGTERM))
        assert cli(*arguments).status == 143
    mapped = []
    monkeypatch.setattr(
        Console, "on_run_step", lambda *_: mapped.append(".resume" in Path("/proc/self/maps").read_text())
    )
    assert (cli(*arguments).status, mapped) == (0, [False, False])


def test_light_that_rounding_removes_is_reported_and_floats_keep_it(cli):
    counts = np.random.default_rng(0).poisson(photo(64, 64, "camera") / 255 * 0.5).astype(np.uint8)
    tifffile.imwrite("a.tif", counts, software=False)
    tifffile.imwrite("bright.tif", 20 * counts + photo(64, 64, "camera") // 2)
    assert "rounding them to uint8 changed its light" in cli("--image", "a.tif", *QUICK).err
    assert cli("--image", "bright.tif", *QUICK).err == ""
    assert cli("--image", "a.tif", "--output", "a.npy", *QUICK).err == ""
    assert 255 * np.load("a.npy").mean() == pytest.approx(counts.mean(), rel=0.1)
