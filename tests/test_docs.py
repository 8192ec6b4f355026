"""The examples in the manual, read from the pages themselves."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from bpp.cli.restore import main
from tests.helpers import ROOT, photo, save

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "checkpoints" / "README.md"]


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)]


# Those that need a training run, several processes or a whole sample photo take too long for here.
QUICK = [
    line
    for block in blocks("sh")
    for line in block.splitlines()
    if line.startswith("python restore.py --image photo.jpg") and "--weights" not in line
]


@pytest.mark.parametrize("code", blocks("python"), ids=range(len(blocks("python"))))
def test_python_examples_run_and_print(code, capsys):
    exec(code, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("command", QUICK)
def test_quick_commands_write_a_picture(command):
    save(Path("photo.jpg"), photo(32, 32))
    save(Path("mask.png"), 255 * np.eye(32, dtype=np.uint8))
    assert main(shlex.split(command)[2:]) == 0
    assert len([path for path in Path().rglob("*.png") if path.is_file()]) == 2


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {file}#{anchor}"
