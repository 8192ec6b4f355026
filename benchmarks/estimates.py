"""The time that the estimates take on a 12-megapixel photo, sharp and shaken, beside that of the rest."""

import time

import numpy as np
from PIL import Image
from scipy import signal

from benchmarks.common import as_file, load, parser, resized, restore, table
from bpp.restoration.findings import find_degradation
from bpp.restoration.observation import Request, observe
from bpp.restoration.settings import Settings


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
        blur = find_degradation(observe(request, settings, request.picture.device), settings)[0].blur
        estimating = time.perf_counter() - began
        rest = restore(picture, None, settings).seconds - estimating
        rows.append([name, blur.name, estimating, rest, estimating / rest])
    print(table(["photo", "found", "estimating, seconds", "restoring, seconds", "ratio"], rows))


if __name__ == "__main__":
    main()
