"""bpp against deepinv's GS-PnP and against whole-image line-search trials, with the same weights, on the CPU.

The problem is the paper's deblurring. Every time is the best of `--repeats`. bfloat16 is timed only on a
processor where it is the faster type.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean
from typing import Any
from unittest.mock import patch

import deepinv
import numpy as np
import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.common import Array, centre, load, parser, restore, table
from benchmarks.memory import peak_tensor_bytes
from benchmarks.meter import METER, Meter, metered
from benchmarks.scores import psnr
from bpp.operators.kernels import named_kernel
from bpp.prior import potential
from bpp.prior.architecture import Architecture
from bpp.prior.network import FrozenNetwork
from bpp.prior.weights import Weights, load_weights
from bpp.restoration import run
from bpp.restoration.engine import Observer
from bpp.restoration.precision import has_bfloat16
from bpp.restoration.settings import Settings
from bpp.runtime.tensors import Region, dot, whole

NOISE, SIGMA, RHO = 0.03, 0.054, 0.075


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Meter, Any]:
    """The seconds, meter and result of the fastest repeat."""
    outcomes = []
    for _ in range(repeats):
        METER.forward, METER.backward, METER.seconds = 0, 0, 0.0
        began = time.perf_counter()
        result = work()
        outcomes.append((time.perf_counter() - began, Meter(**vars(METER)), result))
    return min(outcomes, key=lambda outcome: outcome[0])


class WholeTrials(potential.Potential):
    """As the paper's program has it: the gradient is local, and each trial runs the network on the whole picture."""

    def start(self, x: Tensor, blocks: list[Region]) -> float:
        self.value = self._value(x)
        return self.value

    def at(self, x: Tensor, block: Region) -> Any:
        local: Any = super().at(x, block)
        trials = {}

        def change(step: Tensor) -> float:
            moved = x.clone()
            moved[:, *block] += step
            trials[step] = self._value(moved)
            return trials[step] - self.value

        local.change, local.accept = change, lambda step: setattr(self, "value", trials[step])
        return local

    def _value(self, x: Tensor) -> float:
        residual = self.network.residual(x, self.sigma)
        return 0.5 * self.weight * dot(residual, residual)


class GSPrior(deepinv.optim.RED):
    """The gradient-step prior as deepinv's GS-PnP example sets it up."""

    def __init__(self, denoiser: Any) -> None:
        super().__init__(denoiser)
        self.explicit_prior = True

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.denoiser.potential(x, *args, **kwargs)


def gs_pnp_model(network: Any, sigma: float, weight: float, iterations: int | None = None) -> Any:
    """deepinv's GS-PnP. By default it runs until it converges."""
    return deepinv.optim.PGD(
        deepinv.optim.L2(),
        GSPrior(network),
        lambda_reg=weight,
        stepsize=1 / weight,
        g_param=sigma,
        g_first=True,
        max_iter=iterations or 200,
        early_stop=not iterations,
        crit_conv="cost",
        thres_conv=1e-5,
        backtracking=True,
    )


def deepinv_gs_pnp(network: Any, y: Tensor, iterations: int | None = None) -> Array:
    """From the same start as bpp, and with the same final denoising."""
    kernel = torch.from_numpy(named_kernel("gaussian:1.6")).to(y)[None, None]
    physics = deepinv.physics.BlurFFT(y.shape, kernel, device=y.device)
    model = gs_pnp_model(network, SIGMA, RHO, iterations)
    x = model(y[None], physics, init=physics.prox_l2(y[None], y[None], 1 / RHO))
    return network(x, SIGMA)[0].detach().cpu().numpy()


def against_deepinv(pictures: list[Array], settings: Settings, repeats: int, bf16: bool) -> str:
    network = load_weights(str(settings.weights)).network().eval()
    seen = [restore(clean, None, settings, simulate=True, max_sweeps=0).degraded for clean in pictures]

    def ours(**options: Any) -> Callable[[Any], Array]:
        return lambda y: restore(y.numpy(), None, settings, **options).image.numpy()

    def quality(images: list[Array]) -> float:
        return fmean(map(psnr, images, pictures))

    def row(name: str, method: Callable[[Any], Array], times: int = repeats) -> list[Any]:
        seconds, meter, images = best_of(times, lambda: [method(y) for y in seen])
        count, peak = len(seen), peak_tensor_bytes(lambda: method(seen[0]))
        return [
            name,
            quality(images),
            seconds / count,
            meter.forward / count,
            meter.backward / count,
            round(peak / 1e6),
            meter.seconds / seconds,
        ]

    rows = [row("deepinv GS-PnP", lambda y: deepinv_gs_pnp(network, y)), row("bpp, defaults", ours())]
    enough = next(
        (n for n in range(4, 15) if quality([ours(max_sweeps=n)(y) for y in seen]) >= rows[0][1] - 0.03), None
    )
    if enough:
        rows.append(row(f"bpp, {enough} sweeps: the first within 0.03 dB of deepinv", ours(max_sweeps=enough)))
    if bf16:
        rows.append(row("bpp, `--precision bf16`", ours(precision="bf16")))
    header = [
        "method",
        "PSNR",
        "seconds",
        "forward passes",
        "backward passes",
        "peak MB",
        "share in network",
        "times faster",
    ]
    return table(header, [[*cells, rows[0][2] / cells[2]] for cells in rows])


class SweepMeter(Observer):
    """The time of the first sweep alone, and its share in the network."""

    def on_run_start(self, run: run.Run) -> None:
        self._before = run.seconds, METER.seconds

    def on_run_step(self, run: run.Run, step: Any) -> None:
        self.seconds, self.network = run.seconds - self._before[0], METER.seconds - self._before[1]


def against_whole_trials(picture: Array, settings: Settings, side: int, repeats: int, bf16: bool) -> str:
    large = centre(np.pad(picture, ((0, 0), (0, side), (0, side)), mode="symmetric"), side)
    rows: list[list[Any]] = []
    for name, prior, boundary, precision in (
        ("whole-image trials", WholeTrials, "circular", "32"),
        ("local trials", potential.Potential, "circular", "32"),
        ("local trials, open border", potential.Potential, "open", "32"),
        ("local trials, `--precision bf16`", potential.Potential, "circular", "bf16"),
    ):
        if precision == "bf16" and not bf16:
            continue
        meters = [SweepMeter() for _ in range(1 if prior is WholeTrials else repeats)]
        options: dict[str, Any] = {"simulate": True, "blocks": 16, "boundary": boundary, "final_denoise": False}
        options |= {"precision": precision, "tol": 1e-4}  # the default, but given, so that no pass is reused
        with patch.object(run, "Potential", prior):
            results = [restore(large, None, settings, [meter], max_sweeps=1, **options) for meter in meters]
            peak = peak_tensor_bytes(lambda: _first_update(large, settings, options))  # noqa: B023
        best = min(meters, key=lambda meter: meter.seconds)
        rows.append([name, results[0].objective[-1], best.seconds, round(peak / 1e6), best.network / best.seconds])
    header = [f"{side}², 16 blocks, one sweep", "F", "seconds", "peak MB", "share in network", "times faster"]
    return table(header, [[*cells, rows[0][2] / cells[2]] for cells in rows])


def _first_update(picture: Array, settings: Settings, options: dict[str, Any]) -> None:
    class Stop(Observer):
        def on_run_step(self, run: run.Run, step: Any) -> None:
            if step.iteration == 6:  # the first inner block, which is the largest
                run.method.max_sweeps = 0

    restore(picture, None, settings, [Stop()], **options)


def one_gradient(weights: Weights, side: int, repeats: int, bf16: bool) -> str:
    x, matrix = torch.rand(3, side, side), torch.rand(8 * side, 8 * side)
    rate = 2 * len(matrix) ** 3 / best_of(repeats + 1, lambda: matrix @ matrix)[0]
    rows = []
    full_size = Weights(Architecture(3, (64, 128, 256, 512), 2).build().state_dict())
    for name, chosen in (("given weights", weights), ("full size, random weights", full_size)):
        theirs = chosen.network().eval()
        with FlopCounterMode(display=False) as counter, torch.no_grad():
            theirs.student_grad(x[None], SIGMA)
        passes: dict[str, Any] = {"deepinv": lambda theirs=theirs: theirs.potential_grad(x[None].clone(), SIGMA)}
        for label, dtype in [("bpp", torch.float32), *([("bpp, bf16", torch.bfloat16)] if bf16 else [])]:
            network = FrozenNetwork(chosen, dtype=dtype)
            passes[label] = lambda network=network: potential.Potential(network, SIGMA).at(x, whole(x))
        for label, work in passes.items():
            seconds = best_of(repeats + 1, work)[0]
            flops = 2 * counter.get_total_flops() / seconds  # the backward pass costs one more forward pass
            rows.append(
                [
                    name,
                    label,
                    round(1e3 * seconds),
                    round(peak_tensor_bytes(work) / 1e6),
                    round(flops / 1e9),
                    flops / rate,
                ]
            )
    return table(
        [
            f"one gradient at {side}²",
            "by",
            "ms",
            "peak MB",
            "GFLOP/s",
            f"over float32 matmul ({rate / 1e9:.0f} GFLOP/s)",
        ],
        rows,
    )


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--repeats", type=int, default=2)
    options.add_argument("--quick", action="store_true", help="tiny pictures, to check that it all runs")
    options.add_argument("--deepinv-only", action="store_true", help="the first table alone")
    args = options.parse_args(arguments)
    side = 32 if args.quick else 256
    pictures = [centre(picture, side) for picture in load(args.data).values()]
    settings = Settings(weights=args.weights, kernel="gaussian:1.6", noise_level=NOISE, boundary="circular")
    weights = load_weights(args.weights)
    bf16 = has_bfloat16(torch.device("cpu"))
    with metered(), patch("benchmarks.common.choose_device", lambda *_: torch.device("cpu")):
        unwrapped = replace(settings, halo=0)  # one block, whose prior ends at the edges as deepinv's does
        print(against_deepinv(pictures, unwrapped, args.repeats, bf16), flush=True)
        if args.deepinv_only:
            return
        print(against_whole_trials(pictures[0], settings, 4 * side, args.repeats, bf16), flush=True)
        print(one_gradient(weights, side, args.repeats, bf16))


if __name__ == "__main__":
    main()
