"""The manual's recipes for a new noise model and a new file format, followed to the letter in a copy of the package."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.helpers import ROOT, photo, psnr

PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_each_takes_one_new_file_and_one_line():
    shutil.copytree(ROOT / "bpp", "bpp", ignore=shutil.ignore_patterns("__pycache__"))
    files = re.findall(r"```py\n# (\S+)\n(.*?)```", PAGE, re.S)
    lines = re.findall(r"Add `(.*?)` to `(\w+)` in\s`(\S+)`", PAGE)
    assert (len(files), len(lines)) == (2, 2)
    for name, code in files:
        Path(name).write_text(code, "utf-8")
    for line, table, name in lines:
        source = Path(name).read_text("utf-8")
        Path(name).write_text(re.sub(rf"(?m)^({table} = .)$", lambda head: f"{head[1]}\n    {line}", source), "utf-8")  # noqa: B023

    pixels = np.dstack([257 * photo(48, 48).astype(int), np.full((48, 48), 65535)])
    Path("a.ff").write_bytes(b"farbfeld" + np.array([48, 48], ">u4").tobytes() + pixels.astype(">u2").tobytes())
    options = "--image a.ff --output b.ff --simulate --noise logistic --noise-level auto --report r.json --log-dir none"
    weights = ROOT / "checkpoints" / "gsdrunet-compact-color.safetensors"
    command = [sys.executable, "-c", "from bpp.cli.restore import main; raise SystemExit(main())", *options.split()]
    subprocess.run([*command, "--weights", str(weights)], check=True, env={**os.environ, "PYTHONPATH": "."})

    restored, degraded = (np.fromfile(name, ">u2", offset=16).reshape(48, 48, 4) for name in ("b.ff", "b-degraded.ff"))
    assert psnr(restored[..., :3] / 65535, photo(48, 48)) > psnr(degraded[..., :3] / 65535, photo(48, 48)) + 3
    assert 0.012 < json.loads(Path("r.json").read_text())["images"][0]["settings"]["noise_level"] < 0.018
