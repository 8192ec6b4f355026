"""Demosaicing, 4× MRI and 30-view CT: bpp with no tuning, against deepinv's GS-PnP tuned for each problem.

Both have the same weights. GS-PnP's σ and λ are searched for on a few pictures from all over the set, with or
without a final denoising, whichever is better. Scores are kept in --output, so a run goes on where it stopped.
"""

import json
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from deepinv import physics as dinv
from torch import Tensor

import bpp
from benchmarks.common import centre, load, parser, table, to_grey
from benchmarks.scores import psnr
from benchmarks.speed import gs_pnp_model
from bpp.prior.weights import load_weights


class RealMRI(dinv.LinearPhysics):
    """A quarter of the lines of the spectrum of a real image, with most of them near its centre."""

    def __init__(self, side: int) -> None:
        super().__init__()
        generator = dinv.generator.GaussianMaskGenerator((side, side), 4, rng=torch.Generator().manual_seed(0))
        self.mri = dinv.MRI(generator.step()["mask"])

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self.mri.A(torch.cat([x, torch.zeros_like(x)], dim=1))

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        return self.mri.A_adjoint(y)[:, :1]


PROBLEMS: dict[str, tuple[Callable[[int], Any], int, float, tuple[float, float]]] = {
    "demosaicing": (lambda side: dinv.Demosaicing((3, side, side)), 3, 0.01, (0.02, 0.1)),
    "4× MRI": (RealMRI, 1, 0.01, (0.02, 0.09)),
    "30-view CT": (lambda side: dinv.Tomography(30, side, normalize=True), 1, 0.002, (0.02, 0.009)),
}
"""The physics for a side, the channels, the noise level, and the σ and λ that the search starts from."""


def measure(name: str, picture: Any, side: int) -> tuple[Tensor, Any, Tensor]:
    """The clean image, the physics and the measurements."""
    physics, (_, channels, level, _) = _physics(name, side), PROBLEMS[name]
    x = torch.from_numpy(centre(picture if channels == 3 else to_grey(picture), side))[None]
    exact = physics.A(x)
    return x, physics, exact + level * torch.randn(exact.shape, generator=torch.Generator().manual_seed(0))


@cache
def _physics(name: str, side: int) -> Any:
    torch.manual_seed(0)
    return PROBLEMS[name][0](side)


def gs_pnp(network: Any, sigma: float, weight: float, y: Tensor, physics: Any) -> list[Tensor]:
    """Its last iterate, and that denoised. It starts from bpp's own start, and runs until it converges."""
    start = bpp.BlockPHILAReconstructor(noise_level=sigma * weight**0.5, max_sweeps=0, final_denoise=False)(y, physics)
    x = gs_pnp_model(network, sigma, weight)(y, physics, init=start)
    return [x.detach(), network(x, sigma).detach()]


def compare(name: str, pictures: dict[str, Any], args: Any) -> list[Any]:
    file = args.output / f"{name.split()[-1]}-{args.side}.json"
    known = json.loads(file.read_text()) if file.exists() else {}
    network = load_weights(args.weights, PROBLEMS[name][1]).network().eval()

    def mean(label: str, method: Callable[..., list[Tensor]], count: int | None = None) -> Any:
        """The PSNR of each of its results, and then the seconds, over all pictures or `count` of them."""
        stride = len(pictures) // min(count or len(pictures), len(pictures))
        keys = {f"{label} {own}": pictures[own] for own in list(pictures)[stride // 2 :: stride]}
        for key, picture in keys.items():
            if key not in known:
                (x, physics, y), began = measure(name, picture, args.side), time.perf_counter()
                results, seconds = method(y, physics), time.perf_counter() - began
                known[key] = [*(psnr(result.numpy(), x.numpy()) for result in results), seconds]
                file.write_text(json.dumps(known))
        return np.mean([known[key] for key in keys], axis=0)

    def theirs(steps: tuple[int, int], count: int | None = None) -> Any:
        """σ and λ are so many steps from their first values. A step in σ keeps λσ² as it is."""
        sigma, weight = np.multiply(PROBLEMS[name][3], [1.5 ** steps[0], 2 ** steps[1] / 1.5 ** (2 * steps[0])])
        return mean(f"σ {sigma:.3g}, λ {weight:.3g}", partial(gs_pnp, network, float(sigma), float(weight)), count)

    best, last = (0, 0), None
    while best != last:
        around = [(best[0] + up, best[1] + right) for up, right in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))]
        best, last = max(around, key=lambda steps: max(theirs(steps, args.tune_on)[:2])), best
    *scores, seconds = theirs(best)
    model = bpp.BlockPHILAReconstructor(weights=args.weights, noise_level=PROBLEMS[name][2])
    return [name, len(pictures), max(scores), seconds, *mean("bpp", lambda y, physics: [model(y, physics)])]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--output", type=Path, default=Path("results/operators"))
    options.add_argument("--side", type=int, default=128, help="of the central crop")
    options.add_argument("--tune-on", type=int, default=2, help="so many pictures choose GS-PnP's σ and λ")
    args = options.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    rows = [compare(name, load(args.data), args) for name in PROBLEMS]
    print(table(["problem", "pictures", "GS-PnP", "its seconds", "bpp", "its seconds"], rows))


if __name__ == "__main__":
    main()
