"""Average a run's best weights with its last, which ends the first stage of the recipe of `bundled-v1`."""

import argparse
from dataclasses import replace
from pathlib import Path

from bpp.prior.weights import load_weights
from bpp.training.callbacks import CHECKPOINT, WEIGHTS


def main(arguments: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("run", type=Path, help="the folder of a training run")
    options.add_argument("output", type=Path)
    options.add_argument("--share", type=float, default=0.4, help="of the best weights")
    args = options.parse_args(arguments)
    best, last = load_weights(args.run / WEIGHTS), load_weights(args.run / CHECKPOINT)
    state = {key: last.state[key].lerp(value, args.share) for key, value in best.state.items()}
    blend = [[best.recipe["step"], args.share], [last.recipe["step"], 1 - args.share]]
    replace(best, state=state, recipe={**best.recipe, "step": last.recipe["step"], "blend": blend}).save(args.output)


if __name__ == "__main__":
    main()
