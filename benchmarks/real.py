"""Real captures, restored with no options and scored against a better shot of the same scene.

That shot is NAME-clean.* for a noisy NAME.*. For a shaken one it is NAME-sharp.*, or SCENE-sharp.* for all SCENE-*.
The latter was taken apart from them, as in the set of Köhler and others, so its brightness is matched, and more of the
border is left out.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.common import Array, parser, restore, table
from benchmarks.scores import aligned_psnr, psnr
from bpp.images.picture import Picture
from bpp.images.read import read_picture
from bpp.images.sources import files_in, locate
from bpp.restoration.settings import Settings

_TURNS = {"none": lambda pixels: pixels, "mirror": np.fliplr, "transpose": lambda pixels: pixels.swapaxes(0, 1)}


def _partner(path: Path) -> Path | None:
    stems = f"{path.stem}-clean", f"{path.stem}-sharp", f"{path.stem.split('-')[0]}-sharp"
    found = [other for stem in stems for other in path.parent.glob(f"{stem}.*")]
    return found[0] if found and not path.stem.endswith(("-clean", "-sharp", "-kernel")) else None


def _score(picture: Array, truth: Array, path: Path, partner: Path) -> float:
    if partner.stem.endswith("-clean"):
        return psnr(picture, truth)
    if partner.stem == f"{path.stem}-sharp":
        return aligned_psnr(picture, truth, border=15)
    return aligned_psnr(picture * (picture * truth).sum() / (picture**2).sum(), truth, border=50)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--noise", default="auto", help="as for restore.py")
    options.add_argument("--task", default="deblur", help="as for restore.py")
    options.add_argument("--turn", default="none", choices=list(_TURNS), help="do this to every picture first")
    args = options.parse_args()
    settings, turn = Settings(weights=args.weights, noise=args.noise, task=args.task), _TURNS[args.turn]
    groups = defaultdict(list)
    for folder in map(locate, args.data):
        for path in files_in(folder):
            if not (partner := _partner(path)):
                continue
            picture, better = read_picture(path), read_picture(partner)
            white = picture.data_range()
            picture = Picture(turn(picture.pixels), compression_noise=picture.compression_noise)
            truth = Picture(turn(better.pixels)).reference_floats(picture, white)
            result = restore(picture, None, settings)
            scores = [_score(one, truth, path, partner) for one in (picture.floats(white), result.image.cpu().numpy())]
            found = " ".join(str(result.settings[key]) for key in ("kernel", "noise_level"))
            print(f"{path.name}: {scores[0]:.2f} -> {scores[1]:.2f} ({found})", flush=True)
            groups[f"{folder.name}/{path.stem.split('-')[0] + '-*' if 'clean' in partner.stem else '*'}"].append(scores)
    rows = [[name, len(pairs), *np.mean(pairs, axis=0), np.diff(pairs).min()] for name, pairs in groups.items()]
    print(table(["pictures", "count", "input", "restored", "least gain"], rows))


if __name__ == "__main__":
    main()
