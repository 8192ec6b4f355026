"""Peak memory of the whole `restore.py` process, and its time for each pixel, by size and bound. Unix only."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.common import as_file, load, parser, table

RUNS = ("1900x1264", "6000x4000", "6000x4000:2GB", "12240x8170:4GB:2")


def whole_process(folder: str, weights: str, flags: list[str]) -> tuple[dict[str, Any], int]:
    """Run `restore.py` in `folder`. Returns the report's one entry, and the peak memory in bytes."""
    weights = os.path.abspath(weights) if os.path.exists(weights) else weights
    command = [sys.executable, str(Path(__file__).parents[1] / "restore.py"), "--weights", weights, *flags]
    _, status, usage = os.wait4(subprocess.Popen([*command, "--report", "report.json"], cwd=folder).pid, 0)
    if status:
        raise SystemExit("restore.py failed")
    (entry,) = json.loads(Path(folder, "report.json").read_text())["images"]
    return entry, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--runs", nargs="+", default=RUNS, metavar="WxH[:BOUND[:SWEEPS]]", help="the first is the unit"
    )
    options.add_argument("--output", type=Path, default=Path("runs/scale"), help="where the pictures stay")
    args = options.parse_args()
    clean = next(iter(load(args.data).values()))
    tile = as_file(ndimage.gaussian_filter(clean, (0, 1.6, 1.6)), 0.01).pixels
    rows: list[list[Any]] = []
    for run in args.runs:
        size, *limits = run.split(":")
        (width, height), folder = map(int, size.split("x")), args.output / run.replace(":", "-")
        down, across = (
            np.pad(np.arange(side), (0, wanted), mode="symmetric")[:wanted]
            for side, wanted in zip(tile.shape, (height, width), strict=False)
        )
        folder.mkdir(parents=True, exist_ok=True)
        lines = (tile[row, across].tobytes() for row in down)  # a child's peak starts from this process's
        tifffile.imwrite(folder / "in.tif", lines, shape=(height, width, 3), dtype=np.uint8, rowsperstrip=1)
        flags = [f"--{name}={value}" for name, value in zip(("max-host-memory", "max-sweeps"), limits, strict=False)]
        flags += ["--image", "in.tif", "--output", "out.tif", "--overwrite"]
        began = time.perf_counter()
        entry, peak = whole_process(str(folder), args.weights, flags)
        seconds, restored = time.perf_counter() - began, tifffile.memmap(folder / "out.tif", mode="r")
        error = np.mean([np.mean((restored[at] / 255 - clean[:, row, across].T) ** 2) for at, row in enumerate(down)])
        blocks, score = "{}x{}".format(*entry["settings"]["blocks"]), f"{-10 * np.log10(error):.3f}"
        rows.append([run, blocks, entry["sweeps"], score, peak / 1e9, seconds, seconds / (width * height / 1e6)])
        del restored
    header = ["run", "blocks", "sweeps", "PSNR", "peak GB", "seconds", "for each megapixel", "ratio"]
    print(table(header, [[*row, row[-1] / rows[0][-1]] for row in rows]))


if __name__ == "__main__":
    main()
