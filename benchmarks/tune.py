"""How restoration changes when σ and ϱ move away from their defaults. Run it on validation pictures only."""

from collections.abc import Callable
from statistics import fmean
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.common import Array, as_file, blurred, centre, load, parser, resized, restore, table
from bpp.restoration.settings import Settings

Case = Callable[[Array, int], tuple[Any, dict[str, Any]]]


def case(spec: str) -> Case:
    """`KERNEL@NOISE`, or in place of a kernel `denoise`, `sr2`, `paper-sr`, `cauchy`, `holes` or `scratches`."""
    kind, _, noise = spec.partition("@")
    level = float(noise)

    def make(clean: Array, side: int) -> tuple[Any, dict[str, Any]]:
        crop, options = centre(clean, side), dict[str, Any](noise_level=level)
        if kind == "denoise":
            return as_file(crop, level), {**options, "task": "denoise"}
        if kind in ("sr2", "sr3", "sr4"):
            small = resized(as_file(crop, 0), 1 / int(kind[2]), Image.Resampling.BICUBIC)
            return as_file(small.floats(255), level), {**options, "task": "sr", "scale": int(kind[2])}
        if kind in ("paper-sr", "cauchy"):
            options |= {"task": "sr"} if kind == "paper-sr" else {"noise": "cauchy"}
            return crop, {**options, "simulate": True, "boundary": "circular"}
        if kind in ("holes", "scratches"):
            rows, columns = np.indices(crop.shape[1:])
            missing = (
                np.random.default_rng(0).random(rows.shape) < 0.5 if kind == "holes" else (rows + 2 * columns) % 64 < 8
            )
            return as_file(crop * ~missing, level), {**options, "task": "inpaint", "mask": missing}
        return as_file(blurred(clean, kind, side, circular=True), level), {
            **options,
            "kernel": kind,
            "boundary": "circular",
        }

    return make


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--cases", nargs="+", default=[f"gaussian:1.6@{level}" for level in (0.003, 0.01, 0.03, 0.1)], help=case.__doc__
    )
    options.add_argument("--sigma", nargs="+", type=float, default=[0.7, 1, 1.4], help="factors on σ")
    options.add_argument("--strength", nargs="+", type=float, default=[0.6, 1, 1.6], help="factors on ϱ")
    options.add_argument("--side", type=int, default=120)
    for name, kind in (("--precision", str), ("--method", str), ("--max-sweeps", int)):
        options.add_argument(name, type=kind)
    args = options.parse_args()
    settings = Settings(
        weights=args.weights, precision=args.precision or "32", method=args.method, max_sweeps=args.max_sweeps
    )
    pictures = load(args.data).values()
    for spec in args.cases:
        problems = [(*case(spec)(clean, args.side), centre(clean, args.side)) for clean in pictures]
        default = restore(problems[0][0], None, settings, **problems[0][1], max_sweeps=0).settings
        rows = []
        for sigma in (factor * default["sigma"] for factor in args.sigma):
            scores = (
                fmean(
                    restore(seen, clean, settings, **given, sigma=sigma, strength=strength).psnr or 0
                    for seen, given, clean in problems
                )
                for strength in args.strength
            )
            rows.append([f"{sigma:.4f}", *scores])
        print(f"{spec}: default σ {default['sigma']:.4f}, ϱ {default['rho']:.4g}")
        print(table(["σ", *(f"strength {strength:g}" for strength in args.strength)], rows), flush=True)


if __name__ == "__main__":
    main()
