"""The next picture of a folder is decoded while this one is restored."""

import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from bpp.batch import read_ahead
from bpp.restoration.engine import Engine
from tests.helpers import photo, save

QUICK = ("--image", "in", "--task", "denoise", "--noise-level", 0.02, "--accelerator", "cpu", "--log-dir", "none")


@pytest.fixture
def reads(monkeypatch):
    """By name, for three pictures of different sizes: whether it was read in another thread."""
    found, real = {}, read_ahead.read_stack

    def read(path, limit):
        assert path.stem not in found
        found[path.stem] = threading.current_thread() is not threading.main_thread()
        return real(path, limit)

    for name, side in zip("abc", (9, 10, 11), strict=True):
        save(Path(f"in/{name}.png"), photo(side, side))
    monkeypatch.setattr(read_ahead, "read_stack", read)
    return found


def test_a_picture_is_read_while_the_one_before_it_is_restored(cli, reads, monkeypatch):
    read, restore, arrived, waited = read_ahead.read_stack, Engine.restore, threading.Semaphore(0), []

    def announced(*arguments):
        picture = read(*arguments)
        arrived.release()
        return picture

    def held_up(*arguments):
        waited.extend(arrived.acquire(timeout=20) for _ in range({0: 2, 2: 1, 3: 0}[len(waited)]))
        assert len(reads) == len(waited)  # and no further one
        return restore(*arguments)

    monkeypatch.setattr(read_ahead, "read_stack", announced)
    monkeypatch.setattr(Engine, "restore", held_up)
    assert cli(*QUICK).status == 0
    assert waited == [True] * 3 and reads == dict.fromkeys("abc", True)


@pytest.mark.parametrize("short", ["by the option", "on the machine"])
def test_nothing_is_read_ahead_where_memory_is_short_and_the_results_are_the_same(cli, reads, monkeypatch, short):
    assert cli(*QUICK, "--output", "ahead/").status == 0
    reads.clear()
    if short == "on the machine":
        monkeypatch.setattr(read_ahead, "available_bytes", lambda: 1000)
    assert cli(*QUICK, *["--max-host-memory", "64GB"] * (short == "by the option")).status == 0
    assert reads == dict.fromkeys("abc", False)
    for name in "abc":
        assert np.array_equal(Image.open(f"ahead/{name}.png"), Image.open(f"restored/{name}.png"))


def test_a_picture_that_breaks_off_fails_in_its_own_turn(cli, reads):
    Path("in/b.png").write_bytes(Path("in/b.png").read_bytes()[:100])
    result = cli(*QUICK)
    assert result.status == 1 and reads["b"] and "b.png: truncated or damaged" in result.err
    assert sorted(path.stem for path in Path("restored").iterdir()) == ["a", "c"]
