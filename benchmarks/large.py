"""A 12-megapixel photo, sharp and shaken: the time of the estimates and of a 512² crop, beside the whole run's."""

import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import signal

from benchmarks.common import Array, as_file, load, parser, resized, table
from benchmarks.scale import whole_process
from benchmarks.scores import psnr
from bpp.restoration.diagnose import diagnose
from bpp.restoration.observation import Request, observe
from bpp.restoration.settings import Settings


def command(folder: str, weights: str, *flags: str) -> tuple[Array, float, float]:
    """The result of `restore.py`, the seconds in its report, and those of the whole process."""
    began = time.perf_counter()
    entry, _ = whole_process(folder, weights, ["--image", "in.png", "--overwrite", *flags])
    seconds = time.perf_counter() - began
    return np.array(Image.open(Path(folder, entry["output"]))) / np.float32(255), entry["seconds"], seconds


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--kernel", default="motion:25,30", help="the shake")
    options.add_argument("--megapixels", type=float, default=12)
    args = options.parse_args()
    settings, whole = Settings(weights=args.weights), as_file(next(iter(load(args.data).values())), 0)
    factor = (args.megapixels * 1e6 / np.prod(whole.pixels.shape[:2])) ** 0.5
    clean = resized(whole, factor, Image.Resampling.LANCZOS).floats(255)
    kernel = Settings(kernel=args.kernel).blur.kernel[None].astype(np.float32)
    rows = []
    for name, scene in (("sharp", clean), ("shaken", signal.oaconvolve(clean, kernel, "valid"))):
        picture = as_file(scene, 0.01)
        request, began = Request.of(picture, None), time.perf_counter()
        blur = diagnose(observe(request, settings, request.picture.device), settings)[0].blur
        estimating = time.perf_counter() - began
        top, left = ((side - 512) // 2 for side in scene.shape[1:])
        with tempfile.TemporaryDirectory() as folder:
            Image.fromarray(picture.pixels).save(Path(folder, "in.png"))
            crop = "--crop", f"{left},{top},512,512"
            part, _, cropped = command(folder, args.weights, *crop, "--save-kernel", "kernel.npy")
            *_, again = command(folder, args.weights, *crop, "--kernel", "kernel.npy")
            full, working, seconds = command(folder, args.weights)
        agreement = psnr(part, full[top : top + 512, left : left + 512])
        rows.append([name, blur.name, estimating, estimating / (working - estimating), seconds, cropped])
        rows[-1] += [f"{cropped / seconds:.3f}", again, agreement]
    header = ["photo", "found", "estimating, s", "over restoring", "whole command, s", "with `--crop`, s", "ratio"]
    print(table([*header, "again with the saved kernel, s", "crop against whole, dB"], rows))


if __name__ == "__main__":
    main()
