"""Peak memory of the whole `restore.py` process, and its time for each pixel, at 2.4 and 24 megapixels. Unix only."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.common import as_file, load, parser, table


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
    options.add_argument("--max-sweeps", default="14")
    args = options.parse_args()
    clean = next(iter(load(args.data).values()))
    tile = as_file(ndimage.gaussian_filter(clean, (0, 1.6, 1.6)), 0.01).pixels
    rows: list[list[Any]] = []
    for width, height in ((1900, 1264), (6000, 4000)):
        with tempfile.TemporaryDirectory() as folder:
            picture = np.pad(tile, ((0, height), (0, width), (0, 0)), mode="symmetric")[:height, :width]
            Image.fromarray(picture).save(Path(folder, "in.png"), compress_level=1)
            del picture
            flags = ["--image", "in.png", "--max-memory", "500MB", "--max-sweeps", args.max_sweeps, "--tol", "0"]
            entry, peak = whole_process(folder, args.weights, flags)
        blocks = "{}x{}".format(*entry["settings"]["blocks"])
        rows.append(
            [f"{width}×{height}", blocks, peak / 1e9, entry["seconds"], entry["seconds"] / (width * height / 1e6)]
        )
    print(
        table(
            ["picture", "blocks", "peak GB", "seconds", "seconds for each megapixel", "ratio"],
            [[*row, row[4] / rows[0][4]] for row in rows],
        )
    )


if __name__ == "__main__":
    main()
