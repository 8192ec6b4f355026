"""Time and peak memory of the whole `restore.py` process, for 10 and 100 planes of blurred photon counts. Unix only."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from benchmarks.common import centre, load, parser, table, to_grey
from benchmarks.photons import KERNEL, counted
from benchmarks.scale import whole_process


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--side", type=int, default=256)
    args = options.parse_args()
    scene = 200 * centre(to_grey(next(iter(load(args.data).values()))), args.side)[0]
    rows: list[list[Any]] = []
    for count in (10, 100):
        stack = np.stack([counted(scene, seed) for seed in range(count)]).astype(np.uint16)
        with tempfile.TemporaryDirectory() as folder:
            tifffile.imwrite(Path(folder, "in.tif"), stack, imagej=True, metadata={"axes": "ZYX"})
            began = time.perf_counter()
            entry, peak = whole_process(folder, args.weights, ["--image", "in.tif", "--kernel", KERNEL])
            rows.append([count, time.perf_counter() - began, entry["seconds"], peak / 1e6, 2 * stack.nbytes / 1e6])
    rows.append(["ratio", *np.divide(rows[1][1:], rows[0][1:])])
    print(table(["planes", "whole process, s", "restoring, s", "peak MB", "pixels in and out, MB"], rows))


if __name__ == "__main__":
    main()
