"""The whole `restore.py --image` process on large photos, in turn with an earlier commit's. It needs a clone.

Each case is the photo, reduced to the size in the case's name, and degraded. Runs are kept in --output, so a second
call adds to them. Delete that folder after a change to the code.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import signal

from benchmarks.common import Array, as_file, load, parser, resized, table
from benchmarks.scores import aligned_psnr, psnr
from bpp.operators.kernels import gaussian, normalised
from bpp.simulation.blurs import draw_blur

ROOT = Path(__file__).parents[1]
CASES = "noisy-3", "noisy-12", "soft-3", "shaken-3", "clean-12"
_NOISE = {"noisy": 0.04, "soft": 0.01, "shaken": 0.01, "clean": 0.0}
_BORDER = 32


def case_of(photo: Array, name: str) -> tuple[Array, Array]:
    """The pixels of the input, and the truth as C×H×W floats."""
    kind, megapixels = name.split("-")
    factor = min(1, (float(megapixels) * 1e6 / photo[0].size) ** 0.5)
    clean = blurred = resized(as_file(photo, 0), factor, Image.Resampling.LANCZOS).floats(255)
    if kind in ("soft", "shaken"):
        kernel = normalised(gaussian(1.6) if kind == "soft" else draw_blur("shake", np.random.default_rng(1), 28))
        padded = np.pad(clean, [(0, 0), *[(len(kernel) // 2,) * 2] * 2], mode="symmetric")
        blurred = signal.oaconvolve(padded, kernel[None], "valid", axes=(1, 2))
    return as_file(blurred, _NOISE[kind]).pixels, clean


def run(folder: Path, name: str, tree: Path, *arguments: str | Path) -> float:
    command = [sys.executable, "-P", *arguments, "--image", f"{name}.png", "--overwrite"]
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, env={**os.environ, "PYTHONPATH": str(tree)}, check=True)
    return time.perf_counter() - began


def estimates(folder: Path, name: str, tree: Path) -> float:
    """The seconds that estimating the noise and the blur takes with the code in `tree`."""
    command = [sys.executable, "-P", str(ROOT / "benchmarks/planning.py"), f"{name}.png"]
    return float(subprocess.check_output(command, cwd=folder, env={**os.environ, "PYTHONPATH": str(tree)}))


def score(folder: Path, name: str, clean: Array) -> float:
    """A shake is only found up to a shift, so that case is scored at the best one."""
    restored = np.moveaxis(np.array(Image.open(folder / "restored" / f"{name}.png")), -1, 0) / np.float32(255)
    return aligned_psnr(restored, clean, _BORDER) if name.startswith("shaken") else psnr(restored, clean)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--commit", default="9690ae9")
    options.add_argument("--cases", nargs="+", default=CASES)
    options.add_argument("--repeats", type=int, default=3)
    options.add_argument("--precision", default="32", help="of both")
    options.add_argument("--estimates", action="store_true", help="time only the estimates")
    options.add_argument("--output", type=Path, default=Path("results/release"))
    args = options.parse_args()
    folder, photo, rows = args.output.absolute(), next(iter(load(args.data).values())), []
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", f"--prefix={args.commit}/", args.commit], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    flags = "--precision", args.precision
    for name in args.cases:
        pixels, clean = case_of(photo, name)
        Image.fromarray(pixels).save(folder / f"{name}.png", compress_level=1)
        if args.estimates:
            runs = [
                [estimates(folder, name, tree) for tree in (folder / args.commit, ROOT)] for _ in range(args.repeats)
            ]
            then, now = np.median(runs, axis=0).tolist()
            rows.append([name, then, now, then / now])
            continue
        file = folder / f"{name}-{args.commit}-{args.precision}.json"
        found: dict[str, Any] = json.loads(file.read_text()) if file.exists() else {"then": [], "now": []}
        while len(found["now"]) < args.repeats:
            for key, tree in (("then", folder / args.commit), ("now", ROOT)):
                found[key].append(run(folder, name, tree, tree / "restore.py", *flags))
                found[f"psnr {key}"] = found.get(f"psnr {key}") or score(folder, name, clean)
            file.write_text(json.dumps(found))
        if "outside" not in found:  # the meter changes how libraries are imported, so this run is not a timed one
            run(folder, name, ROOT, ROOT / "benchmarks/meter.py", ROOT / "restore.py", *flags)
            seconds, passed = json.loads((folder / "network.json").read_text())
            found |= {"outside": 1 - seconds / np.median(found["now"]), "passes": passed / clean[0].size}
            file.write_text(json.dumps(found))
        then, now = (float(np.median(found[key])) for key in ("then", "now"))
        rows.append([name, then, now, then / now, *(found[k] for k in ("psnr then", "psnr now", "passes", "outside"))])
    header = "case", "seconds then", "now", "times faster", "PSNR then", "now", "passes", "share outside the network"
    print(table(header[: len(rows[0])], rows))


if __name__ == "__main__":
    main()
