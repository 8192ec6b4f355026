"""When an output counts as finished."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from bpp.batch.console import Console
from bpp.batch.origin import Origin
from bpp.images.formats import WRITABLE
from bpp.images.read import read_stack
from tests.helpers import photo, save

QUICK = ("--task", "denoise", "--max-sweeps", 0, "--noise-level", 0.05, "--log-dir", "none")


@pytest.mark.parametrize("ending", {kind.name: ending for ending, kind in WRITABLE.items()}.values())
def test_every_format_says_which_input_and_settings_made_it(cli, ending):
    arguments = ("--image", save(Path("a.png"), photo(16, 16)), "--output", f"out{ending}", *QUICK)
    assert cli(*arguments).status == 0 and read_stack(Path(f"out{ending}")).size == (16, 16)
    assert "Nothing to do" in cli(*arguments, "--resume", "--max-memory", "9MB").out
    assert "Nothing to do" in cli(*arguments, "--skip-existing", "--strength", 2).out
    assert "made with other settings; add --overwrite" in cli(*arguments, "--resume", "--strength", 2).err
    assert "another input or crop" in cli(*arguments, "--skip-existing", "--crop", "0,0,8,8").err
    save(Path("a.png"), photo(16, 16, top=0))
    assert "another input or crop" in cli(*arguments, "--skip-existing").err
    assert b"a.png" not in Path(f"out{ending}").read_bytes(), "outputs get shared, and must not name their input"


def test_resuming_an_interrupted_overwrite_redoes_only_the_old_outputs(cli, monkeypatch):
    for index in range(3):
        save(Path(f"in/{index}.png"), photo(16, 16, top=30 * index))
    cli("--image", "in", *QUICK)
    arguments = ("--image", "in", *QUICK, "--sigma", 0.2, "--overwrite")
    with monkeypatch.context() as patch:
        patch.setattr(Console, "on_run_end", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert cli(*arguments).status == 143
    assert "2 restored, 1 skipped" in cli(*arguments, "--resume").out
    assert "Nothing to do" in cli(*arguments, "--resume").out


def test_a_new_file_that_claims_an_outputs_name_is_not_taken_for_finished(cli):
    save(Path("in/a.jpg"), photo(16, 16))
    cli("--image", "in", *QUICK)
    save(Path("in/a.png"), photo(8, 8))
    assert cli("--image", "in", *QUICK, "--skip-existing").status == 2
    assert cli("--image", "in", *QUICK, "--skip-existing", "--overwrite").status == 0
    assert [Image.open(f"restored/{name}").width for name in ("a.png", "a.jpg.png")] == [8, 16]


def test_a_kernel_file_counts_by_its_content_and_not_by_its_path(cli):
    np.save("k.npy", np.ones((3, 3)))
    arguments = ("--image", save(Path("a.png"), photo(16, 16)), "--max-sweeps", 0, "--resume", "--kernel")
    cli(*arguments, "k.npy")
    shutil.copy("k.npy", "moved.npy")
    assert "Nothing to do" in cli(*arguments, "moved.npy").out
    np.save("k.npy", np.eye(3))
    assert "other settings" in cli(*arguments, "k.npy").err


def test_an_output_without_a_mark_is_trusted_and_a_later_releases_is_refused(cli):
    arguments = ("--image", save(Path("a.png"), photo(16, 16)), *QUICK)
    output = save(Path("restored/a.png"), photo(8, 8))
    assert all("Nothing to do" in cli(*arguments, flag).out for flag in ("--resume", "--skip-existing"))
    cli(*arguments, "--overwrite")
    assert Origin.marked_in(output)
    output.write_bytes(output.read_bytes().replace(b"bpp origin 1", b"bpp origin 2"))
    assert "upgrade block-phila" in cli(*arguments, "--resume").err
