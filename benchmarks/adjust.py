"""Adjust a run's learned defaults to photos, which ends the recipe of the variant for sharp outlines.

Training learns them on 64² crops, some of them painted. The offsets were chosen on 128² crops of the validation photos.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from bpp.prior.weights import load_weights

SWEEPS = {"deblur": 8, "sr": 10}
OFFSETS: dict[str, dict[str, tuple[float, ...]]] = {
    "deblur": {"sigma": (-0.11, 0, -0.09), "rho": (0.18, 0, 0.15)},
    "sr": {"rho": (0.2, 0, 0), "inertia": (0.15, 0, 0)},
}
"""Added to the coefficients of `Learned`."""


def main(arguments: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("weights", type=Path)
    options.add_argument("output", type=Path)
    args = options.parse_args(arguments)
    weights = load_weights(args.weights)
    learned = {}
    for task, entry in weights.learned.items():
        moved = {
            name: tuple(a + b for a, b in zip(entry.coefficients[name], offsets, strict=True))
            for name, offsets in OFFSETS[task].items()
        }
        learned[task] = replace(entry, sweeps=SWEEPS[task], coefficients={**entry.coefficients, **moved})
    replace(weights, learned=learned, recipe={**weights.recipe, "offsets": OFFSETS}).save(args.output)


if __name__ == "__main__":
    main()
