"""Real captures: each NAME.* that has a NAME-clean.* is denoised, and each that has a NAME-sharp.* is deblurred."""

from collections import defaultdict
from itertools import product

import numpy as np
from scipy import ndimage, signal

from benchmarks.common import Array, parser, psnr, restore, table
from bpp.images.read import read_picture
from bpp.images.sources import files_in, locate
from bpp.restoration.settings import Settings

_BORDER = 15


def aligned_psnr(picture: Array, sharp: Array) -> float:
    """Without a border, at the best shift in quarter pixels, since a blind kernel's position is arbitrary."""
    inner = np.s_[:, _BORDER:-_BORDER, _BORDER:-_BORDER]
    errors = signal.correlate(picture**2, np.ones_like(sharp[inner]), "valid")
    errors -= 2 * signal.correlate(picture, sharp[inner], "valid")
    whole = _BORDER - np.array(np.unravel_index(errors.argmin(), errors.shape)[1:])
    shifts = (whole + part for part in product(np.arange(-3, 4) / 4, repeat=2))
    return max(
        psnr(np.stack([ndimage.shift(plane, shift, order=1, mode="nearest") for plane in picture])[inner], sharp[inner])
        for shift in shifts
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--noise", default="auto", help="as for restore.py")
    args = options.parse_args()
    settings = Settings(weights=args.weights, noise=args.noise)
    groups = defaultdict(list)
    for folder in map(locate, args.data):
        for path, kind in product(files_in(folder), ("clean", "sharp")):
            if not (partner := path.with_stem(f"{path.stem}-{kind}")).exists():
                continue
            picture = read_picture(path)
            white = picture.data_range()
            truth = read_picture(partner).reference_floats(picture, white)
            score, task = (psnr, "denoise") if kind == "clean" else (aligned_psnr, "deblur")
            result = restore(picture, None, settings, task=task).image.cpu().numpy()
            scores = score(picture.floats(white), truth), score(result, truth)
            print(f"{path.name}: {scores[0]:.2f} -> {scores[1]:.2f}", flush=True)
            groups[f"{folder.name}/{path.stem.split('-')[0] + '-*' if kind == 'clean' else '*'}"].append(scores)
    rows = [[name, len(pairs), *np.mean(pairs, axis=0), np.diff(pairs).min()] for name, pairs in groups.items()]
    print(table(["pictures", "count", "input", "restored", "least gain"], rows))


if __name__ == "__main__":
    main()
