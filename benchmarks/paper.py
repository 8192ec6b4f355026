"""The experiments in section 5 of the paper: its tables and figures, written into a folder.

Each finished run is kept in `runs.jsonl`, so the same command goes on where it stopped.
"""

import json
import math
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from benchmarks import figures
from benchmarks.common import Array, centre, load, parser, restore, table
from benchmarks.memory import gradient_memory
from benchmarks.scores import psnr
from bpp.cli.options import parse_options
from bpp.prior.weights import load_weights
from bpp.restoration import planning
from bpp.restoration.engine import Observer
from bpp.restoration.run import Run
from bpp.runtime.files import shipped
from bpp.solver.progress import Step
from bpp.solver.settings import VARIANTS

Record = dict[str, Any]

BLOCKS = (1, 2, 4)
PLAIN = [method for method in VARIANTS if "vm" not in method]


class Trace(Observer):
    """Seconds, PSNR and F after each block update."""

    def __init__(self) -> None:
        self.points: list[tuple[float, float, float | None]] = []

    def on_run_step(self, run: Run, step: Step) -> None:
        assert run.reference is not None
        self.points.append((run.seconds, psnr(run.iterate.cpu().numpy(), run.reference.cpu().numpy()), step.objective))


class Paper:
    def __init__(self, args: Any) -> None:
        self.args, self.folder = args, Path(args.output)
        self.pictures = {
            name: centre(picture, 32) if args.quick else picture for name, picture in load(args.data).items()
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        self._log = self.folder / "runs.jsonl"
        lines = self._log.read_text().split("\n")[:-1] if self._log.exists() else []  # a last partial line is dropped
        self._log.write_text("".join(line + "\n" for line in lines))
        self._done = dict(map(json.loads, lines))
        weights, self._file = load_weights(args.weights), self.folder / "without-learned-defaults.safetensors"
        replace(weights, learned={}).save(self._file)  # learned defaults would replace the paper's α, β and start
        self._weights = _checksum(torch.cat([weight.flatten() for weight in weights.state.values()]).numpy())

    def remembered(self, key: list[Any], measure: Any) -> Any:
        name = json.dumps([self._weights, *key])
        if name not in self._done:
            self._done[name] = measure()
            with self._log.open("a") as log:
                log.write(json.dumps([name, self._done[name]]) + "\n")
        return self._done[name]

    def run(self, preset: str, picture: Array, method: str, blocks: int, sweeps: int | None = None) -> Record:
        """In float32, with the paper's stopping rule, and by default its limit of 200 block updates.

        The prior ends at the image's edges, as the paper's does.
        """
        options = {
            "method": method,
            "blocks": blocks,
            "max_sweeps": 2 if self.args.quick else sweeps or 200 // blocks,
            "denoiser": {"dpir": self.args.dpir_denoiser, "bcred": self.args.bcred_denoiser}.get(method, "gs"),
            "stop": "paper",
        }

        def measure() -> Record:
            config = shipped("configs") / f"paper_{preset}.yaml"
            settings, trace = parse_options(["--image", "-", "--config", str(config), "--precision", "32"])[0], Trace()
            with patch.object(planning, "prior_wraps", return_value=False):
                result = restore(picture, None, settings, [trace], weights=str(self._file), **options)
            keys = ("psnr", "psnr_iterate", "iterations", "backtracks", "seconds", "sweeps", "status")
            return {
                **{key: getattr(result, key) for key in keys},
                "trace": trace.points,
                "denoiser": options["denoiser"],
            }

        return self.remembered([preset, _checksum(picture), options], measure)

    def plotted(self, wanted: str) -> tuple[str, Array]:
        """The picture that the paper plots, or else the first."""
        name = wanted if wanted in self.pictures else next(iter(self.pictures))
        return name, self.pictures[name]

    def restoration(self, preset: str, plotted: str) -> Iterator[str]:
        rows, means = [], defaultdict[str, list[str]](list)
        for blocks in BLOCKS:
            for method in [*(["gs-pnp", "dpir"] if blocks == 1 else []), "bcred", *PLAIN]:
                runs = [self.run(preset, picture, method, blocks) for picture in self.pictures.values()]
                label = f"{method} ({runs[0]['denoiser']} denoiser)" if method in ("dpir", "bcred") else method
                cells = [
                    (run["trace"][-1][2], run["psnr_iterate"], run["psnr"], run["iterations"], run["seconds"])
                    for run in runs
                ]
                rows.append([blocks, label, *(cell for picture in cells for cell in picture)])
                _, *values = zip(*cells, strict=True)
                means[label].append("{:.2f} / {:.2f} ({:.0f}; {:.0f} s)".format(*map(fmean, values)))
        columns = [
            column for name in self.pictures for column in (f"{name}: F", "PSNR", "denoised", "updates", "seconds")
        ]
        yield table(["N", "method", *columns], rows)
        header = ["mean: PSNR / denoised (updates; time)", *(f"N = {blocks}" for blocks in BLOCKS)]
        yield table(header, [[label, *cells, None, None][: len(header)] for label, cells in means.items()])
        name, picture = self.plotted(plotted)
        curves = {
            f"{name}, N = {blocks}": {
                method: self.run(preset, picture, method, blocks)["trace"]
                for method in ["fb-bb-i", "gd-c-i", *(["gs-pnp"] if blocks == 1 else [])]
            }
            for blocks in BLOCKS
        }
        yield figures.curves(curves, self.folder / f"{preset}.png")

    def deblur(self) -> Iterator[str]:
        yield from self.restoration("deblur", "leaves")

    def sr(self) -> Iterator[str]:
        yield from self.restoration("sr", "butterfly")

    def backtracks(self) -> Iterator[str]:
        cases = [(blocks, name) for blocks in BLOCKS for name in self.pictures]
        runs = {
            method: [self.run("deblur", self.pictures[name], method, blocks) for blocks, name in cases]
            for method in PLAIN
        }
        rows = [[method, *(run["backtracks"] / run["iterations"] for run in runs[method])] for method in PLAIN]
        yield table(["backtracks for each update", *(f"N = {blocks}, {name}" for blocks, name in cases)], rows)

    def metric(self) -> Iterator[str]:
        name, picture = self.plotted("leaves")
        methods = sorted(method for method in VARIANTS if method.startswith("fb"))
        runs = {
            blocks: {method: self.run("deblur", picture, method, blocks) for method in methods} for blocks in BLOCKS
        }
        cell = "{psnr_iterate:.2f} / {psnr:.2f} ({iterations}; {seconds:.0f} s)".format_map
        rows = [[method, *(cell(runs[blocks][method]) for blocks in BLOCKS)] for method in methods]
        yield table([f"{name}: PSNR / denoised (updates; time)", *(f"N = {blocks}" for blocks in BLOCKS)], rows)
        curves = {
            f"{name}, N = {blocks}": {method: run["trace"] for method, run in runs[blocks].items()} for blocks in BLOCKS
        }
        yield figures.curves(curves, self.folder / "metric.png")

    def memory(self) -> Iterator[str]:
        sides, counts = ((64, 128) if self.args.quick else (256, 512, 1024, 2048)), (1, 2, 4, 8, 16)
        peaks = {
            count: [
                self.remembered(["memory", side, count], partial(gradient_memory, self.args.weights, side, count)) / 1e6
                for side in sides
            ]
            for count in counts
        }
        yield table(
            ["peak MB for one gradient", *(f"{side}²" for side in sides)],
            [[f"N = {count}", *map(math.ceil, peaks[count])] for count in counts],
        )
        yield figures.memory(sides, peaks, self.folder / "memory.png")

    def cauchy(self) -> Iterator[str]:
        side = 32 if self.args.quick else 1024
        (stars,) = load([self.args.stars]).values()
        padding = [(0, 0), *((0, max(0, side - length)) for length in stars.shape[1:])]
        stars = centre(np.pad(stars, padding, mode="symmetric"), side)
        runs = {method: self.run("cauchy", stars, method, 16, 200) for method in PLAIN if method.startswith("gd")}
        # BC-RED has no F for the rule to test.
        runs["bcred"] = self.run("cauchy", stars, "bcred", 16, max(run["sweeps"] for run in runs.values()))
        keys = "psnr_iterate", "psnr", "iterations", "seconds", "status"
        rows = [[method, run["trace"][-1][2], *(run[key] for key in keys)] for method, run in runs.items()]
        yield table([f"{side}², N = 16", "F", "PSNR", "denoised", "updates", "seconds", "status"], rows)
        yield figures.curves(
            {"Cauchy noise": {method: run["trace"] for method, run in runs.items()}}, self.folder / "cauchy.png"
        )


def _checksum(array: Array) -> int:
    return zlib.crc32(array.tobytes())


def main(arguments: list[str] | None = None) -> None:
    sections = ["deblur", "backtracks", "metric", "sr", "memory", "cauchy"]
    options = parser(__doc__)
    options.add_argument("--output", default="results")
    options.add_argument("--sections", nargs="+", choices=sections, default=sections)
    options.add_argument("--quick", action="store_true", help="tiny pictures and two sweeps, to check that it all runs")
    options.add_argument(
        "--stars", default="sample:hubble", help="for the Cauchy run; mirrored out to 1024² if smaller"
    )
    for name in ("dpir", "bcred"):
        options.add_argument(f"--{name}-denoiser", default="gs", help="as --denoiser of restore.py")
    paper = Paper(options.parse_args(arguments))
    for section in paper.args.sections:
        path = paper.folder / f"{section}.md"
        path.write_text(f"# {section}\n\n" + "\n".join(getattr(paper, section)()), encoding="utf-8")
        print(path, flush=True)


if __name__ == "__main__":
    main()
