"""A noisy time-lapse with no clean version: bpp against the best Gaussian filter over space and time.

Both see only the even frames. Each result is scored against the mean of the odd frames before and after it, whose noise
is independent, so the scores rank the errors although they include that noise.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import bpp
from benchmarks.common import Array, table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", type=Path, help="a TIFF of grey frames")
    frames = tifffile.imread(parser.parse_args().frames)
    seen, unseen = frames[::2], frames[1::2].astype(np.float64)
    target = (unseen[:-1] + unseen[1:]) / 2

    def score(result: Array) -> float:
        return float(10 * np.log10(float(frames.max()) ** 2 / np.mean((result[1 : len(unseen)] - target) ** 2)))

    widths = product((0, 0.5, 1, 1.5, 2, 3, 5, 10, 30), (0, 0.5, 0.7, 1, 1.3, 1.6, 2, 2.5, 3, 4))
    best, time, space = max((score(ndimage.gaussian_filter(seen, (t, s, s), output=float)), t, s) for t, s in widths)
    rows = [["input", score(seen)], [f"Gaussian of {time} frames and {space} px", best]]
    for name, axes in (("bpp, frame by frame", "CYX"), ("bpp", "TYX")):
        rows.append([name, score(bpp.restore(seen, task="denoise", axes=axes).image)])
    print(table(["result", "PSNR"], [[name, f"{value:.3f}"] for name, value in rows]))


if __name__ == "__main__":
    main()
