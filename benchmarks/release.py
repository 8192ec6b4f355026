"""The whole `restore.py --image` process on a soft 3-megapixel photo, against an earlier commit's. It needs a clone."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.common import as_file, load, parser, resized, table
from benchmarks.scores import psnr

ROOT = Path(__file__).parents[1]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--commit", default="a9d67b3")
    options.add_argument("--megapixels", type=float, default=3)
    options.add_argument("--repeats", type=int, default=3)
    args = options.parse_args()
    whole = as_file(next(iter(load(args.data).values())), 0)
    factor = (args.megapixels * 1e6 / np.prod(whole.pixels.shape[:2])) ** 0.5
    clean, rows = resized(whole, factor, Image.Resampling.LANCZOS).floats(255), list[list[Any]]()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", "--prefix=old/", args.commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        Image.fromarray(as_file(ndimage.gaussian_filter(clean, (0, 1.6, 1.6)), 0.01).pixels).save(folder / "in.png")

        def run(tree: Path, *arguments: str | Path) -> tuple[float, str]:
            command = [sys.executable, "-P", *arguments, "--image", "in.png", "--overwrite"]
            environment, began = {**os.environ, "PYTHONPATH": str(tree)}, time.perf_counter()
            said = subprocess.check_output(command, cwd=folder, env=environment, text=True)
            return time.perf_counter() - began, said

        def inspect(label: str, tree: Path, *flags: str) -> str:
            """The meter changes how libraries are imported, so this run is not the timed one."""
            seconds, said = run(tree, ROOT / "benchmarks/meter.py", tree / "restore.py", *flags)
            restored = np.moveaxis(np.array(Image.open(folder / "restored/in.png")), -1, 0) / np.float32(255)
            rows.append([label, psnr(restored, clean), 1 - float((folder / "network.txt").read_text()) / seconds])
            commands.append((tree, tree / "restore.py", *flags))
            print(said, flush=True)
            return said

        commands: list[Any] = []
        inspect(args.commit, folder / "old")
        if "bfloat16" in inspect("today", ROOT):
            inspect("today, `--precision 32`", ROOT, "--precision", "32")
        times = np.array([[run(*command)[0] for command in commands] for _ in range(args.repeats)]).T
    for row, own in zip(rows, times, strict=True):
        row += [np.median(own), f"{own.min():.1f} to {own.max():.1f}", np.median(times[0]) / np.median(own)]
    print(table(["code", "PSNR", "share outside the network", "median seconds", "range", "times faster"], rows))


if __name__ == "__main__":
    main()
