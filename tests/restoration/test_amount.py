"""Undoing only a share of a blur, at the user's wish or because its estimate is uncertain."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import bpp
from bpp.batch.console import Console
from bpp.estimates import choice
from bpp.operators.kernels import named_kernel
from tests.helpers import ROOT, camera, photo

KERNEL = named_kernel("disk:3")
BLURRED = camera(photo(160, 160, top=20, left=100), KERNEL, 0.01)[0]


@pytest.fixture
def uncertain(monkeypatch):
    """Any named shape that is found counts as so uncertain that 60% of it is undone."""
    monkeypatch.setattr(choice, "_AMOUNTS", ((0, 1), (0.6, 0.6)))
    Image.fromarray(BLURRED).save("a.png")


@pytest.mark.parametrize(("boundary", "inner"), [("circular", np.s_[:, :]), ("open", np.s_[3:-3, 3:-3])])
def test_the_result_lies_between_the_whole_result_and_its_blur(boundary, inner):
    options = {"kernel": KERNEL, "noise_level": 0.01, "boundary": boundary, "max_sweeps": 1}
    whole, part = (bpp.restore(BLURRED[:48, :40] / 255, amount=amount, **options).image for amount in (1, 0.3))
    expected = 0.3 * whole + 0.7 * ndimage.convolve(whole, KERNEL[..., None], mode="wrap")
    assert np.allclose(part[inner], expected[inner], atol=1e-5) and not np.allclose(part, whole, atol=0.01)


def test_an_estimated_amount_is_printed_and_both_the_options_and_the_saved_kernel_repeat_it(cli, uncertain):
    common = "--image", "a.png", "--max-sweeps", 1
    first = cli(*common, "--save-kernel", "k.csv", "--output", "first.png")
    assert "60% of the blur was undone" in first.out
    printed = first.out.partition("; estimated ")[2].splitlines()[0].split()
    assert printed[printed.index("--amount") + 1] == "0.6"
    cli(*common, *printed, "--output", "pasted.png")
    cli(*common, "--kernel", "k.csv", "--output", "saved.png")
    whole = cli(*common, "--amount", 1, "--output", "whole.png")
    same = [np.array_equal(Image.open(f"{name}.png"), Image.open("first.png")) for name in ("pasted", "saved", "whole")]
    assert same == [True, True, False] and "was undone, which" not in whole.out


def test_a_resumed_run_keeps_the_amount_that_was_estimated(cli, uncertain, monkeypatch):
    common = "--image", "a.png", "--max-sweeps", 2
    cli(*common, "--output", "unbroken.png")
    with monkeypatch.context() as patch:
        patch.setattr(Console, "on_run_step", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert cli(*common).status == 143
    monkeypatch.setattr(choice, "_AMOUNTS", ((0, 1), (1, 1)))
    assert "another amount" in cli(*common, "--resume", "--amount", 1).err
    assert cli(*common, "--resume").status == 0
    assert np.abs(np.array(Image.open("restored/a.png"), int) - Image.open("unbroken.png")).max() <= 1


def test_every_plane_of_a_stack_gets_the_first_ones_amount(uncertain):
    stack = np.stack([BLURRED[..., 1]] * 2)
    found, given = (bpp.restore(stack, axes="TYX", max_sweeps=1, amount=amount) for amount in (None, 0.6))
    assert found.settings["amount"] == 0.6 and np.array_equal(found.image, given.image)
    assert np.array_equal(*found.image)


def test_version_2_of_the_saved_kernel():
    shutil.copy(ROOT / "tests" / "formats" / "kernel-v2.csv", "k.csv")
    blur = bpp.Settings(kernel="k.csv").blur
    assert (blur.error, blur.amount) == (0.004, 0.6) and np.allclose(blur.kernel, named_kernel("disk:1.5"))
    Path("k.csv").write_text(Path("k.csv").read_text().replace(",", ";"))  # as a spreadsheet may save it
    assert bpp.Settings(kernel="k.csv").blur.amount == 0.6


@pytest.mark.parametrize("amount", [0, -0.5, 60, "half"])
def test_an_amount_that_is_no_share_is_refused(amount):
    with pytest.raises(bpp.InputError, match="amount must be"):
        bpp.Settings(amount=amount)


def test_another_task_says_that_it_ignores_the_amount():
    with pytest.warns(bpp.RestorationWarning, match="--amount is ignored by task sr"):
        result = bpp.restore(BLURRED[:16, :16], task="sr", amount=0.5, max_sweeps=1)
    assert np.array_equal(result.image, bpp.restore(BLURRED[:16, :16], task="sr", max_sweeps=1).image)
