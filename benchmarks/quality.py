"""Quality with default settings, on degradations made with SciPy and Pillow and rounded to 8 bits."""

from collections.abc import Iterable, Iterator
from itertools import cycle, product
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest.mock import patch

import numpy as np
from PIL import Image

from benchmarks.common import Array, as_file, blurred, centre, load, parser, resized, restore, table, to_grey
from benchmarks.scores import psnr
from bpp.images.picture import Picture
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.runtime.files import shipped

Row = list[Any]


class Bench:
    """Each section yields the header of a table, and then its rows."""

    def __init__(self, pictures: list[Array], settings: Settings, side: int, kernels: list[str]) -> None:
        self.pictures, self.settings, self.side, self.kernels = pictures, settings, side, kernels
        self.crops = [centre(picture, side) for picture in pictures]

    def scores(self, seen: list[Picture], **options: Any) -> Array:
        return self.scores_of(restore(picture, None, self.settings, **options) for picture in seen)

    def scores_of(self, results: Iterable[Result[Any]]) -> Array:
        return np.array([psnr(one.image.cpu().numpy(), clean) for one, clean in zip(results, self.crops, strict=True)])

    def unrestored(self, seen: list[Picture]) -> Array:
        return np.array([psnr(picture.floats(255), clean) for picture, clean in zip(seen, self.crops, strict=True)])

    def photographed(self, kernel: str, level: float, circular: bool = False, jpeg: int | None = None) -> list[Picture]:
        return [
            as_file(blurred(clean, kernel, self.side, circular), level, seed, jpeg)
            for seed, clean in enumerate(self.pictures)
        ]

    def denoise(self) -> Iterator[Row]:
        """Whole pictures and unclipped noise, as the denoising literature has it."""
        yield ["noise", "denoiser alone", "task denoise", "grey pictures: grey model", "grey pictures: colour model"]
        greys = list(map(to_grey, self.pictures))
        colour = self.settings.weights
        colour = shipped("checkpoints") / "gsdrunet-compact-color.safetensors" if colour == "bundled" else colour

        def mean(group: list[Array], level: int, **options: Any) -> float:
            options |= {"task": "denoise", "simulate": True, "noise_level": level / 255}
            return fmean(
                restore(clean, None, self.settings, seed=seed, **options).psnr or 0 for seed, clean in enumerate(group)
            )

        alone: dict[str, Any] = {"max_sweeps": 0}
        for level in (15, 25, 50):
            scores = mean(self.pictures, level, **alone), mean(self.pictures, level)
            yield [f"{level}/255", *scores, mean(greys, level, **alone), mean(greys, level, **alone, weights=colour)]

    def border(self) -> Iterator[Row]:
        """The kernel is given and the noise is not."""
        yield ["kernel", "noise", "input", "restored", "least gain", "circular data"]
        for kernel in self.kernels:
            for level in (0.003, 0.01, 0.03):
                seen = self.photographed(kernel, level)
                before, after = self.unrestored(seen), self.scores(seen, kernel=kernel)
                circular = self.scores(
                    self.photographed(kernel, level, circular=True), kernel=kernel, boundary="circular"
                )
                yield [
                    Path(kernel).name,
                    str(level),
                    before.mean(),
                    after.mean(),
                    (after - before).min(),
                    circular.mean(),
                ]

    def open(self) -> Iterator[Row]:
        """An open border and four blocks, with the kernel and the noise given."""
        yield ["kernel", "noise", "colour: input", "restored", "grey: input", "restored"]
        grey = Bench(list(map(to_grey, self.pictures)), self.settings, self.side, self.kernels)
        shakes = [kernel for kernel in self.kernels if not kernel.startswith(("gaussian", "disk"))]
        cases = [("gaussian:1.2", 0.008), ("gaussian:2", 0.03), ("gaussian:1.6", 0.003), ("disk:3", 0.003)]
        cases += [("disk:4", 0.05), *zip(cycle(shakes), (0.003, 0.02, 0.05))]
        cases += [(kernel, 0.003) for kernel in shakes[1:][-1:]]  # A long shake's margin is hardest at faint noise.
        rows = []
        for kernel, level in cases:
            given: dict[str, Any] = {"kernel": kernel, "noise_level": level, "blocks": 4}
            cells = []
            for bench in (self, grey):
                seen = bench.photographed(kernel, level)
                cells += [bench.unrestored(seen).mean(), bench.scores(seen, **given).mean()]
            rows.append(cells)
            yield [Path(kernel).name, str(level), *cells]
        yield ["mean", "", *np.mean(rows, axis=0)]

    def long(self) -> Iterator[Row]:
        yield ["kernel", "noise", "default", "100 sweeps", "worst change"]
        for kernel, level in zip(self.kernels, (0.03, 0.003, 0.01), strict=False):
            seen = self.photographed(kernel, level)
            short, long = self.scores(seen, kernel=kernel), self.scores(seen, kernel=kernel, max_sweeps=100, tol=0)
            yield [Path(kernel).name, str(level), short.mean(), long.mean(), (long - short).min()]

    def large(self) -> Iterator[Row]:
        """The defaults of a large picture, on these crops, against their own. The kernel is given."""
        yield ["kernel", "noise", "own defaults", "a large picture's", "worst change", "sweeps"]
        for kernel, level in product(self.kernels, (0.005, 0.02)):
            seen = self.photographed(kernel, level)
            own = self.scores(seen, kernel=kernel)
            with patch("bpp.prior.tuning.LARGE", 0):
                results = [restore(picture, None, self.settings, kernel=kernel) for picture in seen]
            large, sweeps = self.scores_of(results), fmean(result.sweeps for result in results)
            yield [Path(kernel).name, str(level), own.mean(), large.mean(), (large - own).min(), sweeps]

    def blind(self) -> Iterator[Row]:
        """Nothing is given, and the noise is 0.01."""
        yield ["blur", "file", "input", "restored", "least gain", "with the true kernel"]
        blurs = [f"gaussian:{std}" for std in ("1", "1.5", "2", "2,1,30")] + [f"disk:{r}" for r in range(2, 6)]
        cases = [*product([*blurs, "motion:15,30"], [None]), *product(blurs[:3], (95, 85, 75))]
        for kernel, jpeg in cases:
            seen = self.photographed(kernel, 0.01, jpeg=jpeg)
            before, after, known = self.unrestored(seen), self.scores(seen), self.scores(seen, kernel=kernel)
            file = f"JPEG {jpeg}" if jpeg else "PNG"
            yield [kernel, file, before.mean(), after.mean(), (after - before).min(), known.mean()]

    def sharp(self) -> Iterator[Row]:
        yield ["sharp and clean, against itself: mean", "least"]
        scores = self.scores([as_file(crop, 0) for crop in self.crops])
        yield [scores.mean(), scores.min()]

    def sr(self) -> Iterator[Row]:
        yield ["scale", "Lanczos", "restored", "least gain"]
        for scale in (2, 3, 4):
            bench = Bench(self.pictures, self.settings, self.side // scale * scale, self.kernels)
            seen = [resized(as_file(crop, 0), 1 / scale, Image.Resampling.BICUBIC) for crop in bench.crops]
            before = bench.unrestored([resized(picture, scale, Image.Resampling.LANCZOS) for picture in seen])
            after = bench.scores(seen, task="sr", scale=scale)
            yield [f"×{scale}", before.mean(), after.mean(), (after - before).min()]

    def paper(self) -> Iterator[Row]:
        """The paper's three problems, with bpp's own defaults, over three draws of the noise."""
        yield ["problem", "sweeps", "each picture", "mean", "mean before the final denoising"]
        problems: dict[str, Any] = {"deblurring": {}, "×2": {"task": "sr"}, "Cauchy": {"noise": "cauchy"}}
        for name, options in problems.items():
            options |= {"simulate": True, "boundary": "circular"}
            results = [restore(crop, None, self.settings, seed=n, **options) for crop in self.crops for n in range(3)]
            each = np.reshape([result.psnr or 0 for result in results], (-1, 3)).mean(axis=1)
            yield [
                name,
                max(result.sweeps for result in results),
                ", ".join(f"{score:.2f}" for score in each),
                each.mean(),
                fmean(result.psnr_iterate or 0 for result in results),
            ]


def main() -> None:
    sections = ["denoise", "border", "open", "long", "large", "blind", "sharp", "sr", "paper"]
    options = parser(__doc__)
    options.add_argument("--sections", nargs="+", choices=sections, default=sections)
    options.add_argument("--kernels", nargs="+", default=["gaussian:1.6", "motion:15,30"])
    options.add_argument("--side", type=int, default=256, help="of the central crops; a multiple of 4")
    options.add_argument("--precision", default="32")
    args = options.parse_args()
    bench = Bench(
        list(load(args.data).values()),
        Settings(weights=args.weights, precision=args.precision),
        args.side,
        args.kernels,
    )
    for section in args.sections:
        header, *rows = getattr(bench, section)()
        print(f"{section}\n\n{table(header, rows)}", flush=True)


if __name__ == "__main__":
    main()
