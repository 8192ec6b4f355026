"""The manual's recipes for an operator, a noise model and a file format, followed in a copy of the package."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT, photo, psnr

PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
THROUGH_SLOPES = """
import sys, bpp, torch
from skimage import data
from bpp.operators.mask import Mask
from bpp.operators.slopes import Slopes

x = torch.from_numpy(data.astronaut()[90:122, 180:212] / 255).permute(2, 0, 1).float()
for operator in (Slopes((32, 32)), Mask(torch.eye(32)[None] == 0) @ Slopes((32, 32))):
    options = {"noise_level": 0.002, "weights": sys.argv[1], "max_sweeps": 3}
    y = operator.apply(x)
    assert (operator.apply(bpp.restore(y, operator=operator, **options).image) - y).std() < 0.2 * y.std()
assert bpp.restore(Slopes((32, 32)).apply(x), operator=Slopes((32, 32)), reference=x, **options).psnr > 35
"""


@pytest.mark.slow
def test_each_takes_one_new_file_and_one_line():
    shutil.copytree(ROOT / "bpp", "bpp", ignore=shutil.ignore_patterns("__pycache__"))
    files = re.findall(r"```py\n# (\S+)\n(.*?)```", PAGE, re.S)
    lines = re.findall(r"Add `(.*?)` to `(\w+)` in\s`(\S+)`", PAGE)
    assert (len(files), len(lines)) == (3, 2)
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
    subprocess.run([sys.executable, "-c", THROUGH_SLOPES, weights], check=True, env={**os.environ, "PYTHONPATH": "."})

    restored, degraded = (np.fromfile(name, ">u2", offset=16).reshape(48, 48, 4) for name in ("b.ff", "b-degraded.ff"))
    assert psnr(restored[..., :3] / 65535, photo(48, 48)) > psnr(degraded[..., :3] / 65535, photo(48, 48)) + 3
    assert 0.012 < json.loads(Path("r.json").read_text())["images"][0]["settings"]["noise_level"] < 0.018
