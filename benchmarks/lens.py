"""Photos whose Gaussian blur grows from 0.5 px in the middle to 2.4 px in the corners, with noise of 0.01."""

import warnings
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.common import Array, as_file, load, parser, restore, table
from benchmarks.scores import psnr
from bpp.operators.kernels import gaussian
from bpp.restoration.settings import Settings

_NOISE, _CELLS = 0.01, 12


def widths(shape: tuple[int, ...], down: Array, across: Array) -> Array:
    """At places in pixels."""
    return 0.5 + 1.9 * (np.hypot(down - shape[0] / 2, across - shape[1] / 2) / (np.linalg.norm(shape) / 2)) ** 1.5


def softened(clean: Array, stds: Array) -> Array:
    """Each pixel is blurred by its own width, from a fine ladder of widths, and with no cells."""
    ladder = np.linspace(stds.min(), stds.max(), 12)
    shares = (np.interp(stds, ladder, unit) for unit in np.eye(len(ladder)))
    layers = [ndimage.gaussian_filter(clean * share, (0, std, std)) for std, share in zip(ladder, shares, strict=True)]
    return np.sum(layers, axis=0)


def field_for(shape: tuple[int, ...]) -> Array:
    centres = np.meshgrid(*((np.arange(_CELLS) + 0.5) * side / _CELLS for side in shape), indexing="ij")
    psfs = [gaussian(std) for std in widths(shape, *centres).flat]
    side = max(map(len, psfs))
    return np.reshape([np.pad(psf, (side - len(psf)) // 2) for psf in psfs], (_CELLS, _CELLS, side, side))


def main() -> None:
    args = parser(__doc__).parse_args()
    settings, rows = Settings(weights=args.weights), list[list[Any]]()
    for name, clean in load(args.data).items():
        shape, field = clean.shape[1:], field_for(clean.shape[1:])
        photo = as_file(softened(clean, widths(shape, *(np.indices(shape) + 0.5))), _NOISE)
        with warnings.catch_warnings(action="ignore"):
            given, found = (restore(photo, clean, settings, kernel=kernel) for kernel in (field, None))
            one = restore(photo, clean, settings, kernel=field[2, 2]) if not rows else None
        before = psnr(photo.floats(255), clean)
        gains = [psnr(result.image.cpu().numpy(), clean) - before for result in (given, found)]
        rows.append([name, before, *gains, found.settings["kernel"], one and given.seconds / one.seconds])
        print(*rows[-1], flush=True)
    rows.append(["mean", *np.mean([row[1:4] for row in rows], axis=0), "", ""])
    print(table(["photo", "input", "gain, field given", "gain, no options", "found", "time over one kernel's"], rows))


if __name__ == "__main__":
    main()
