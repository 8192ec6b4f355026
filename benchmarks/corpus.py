"""Restore simulated photos with no options, and compare with being told the truth, for each kind of photo.

The cases depend on the pictures given and on --seed alone. Results are kept in --output, so a run goes on where it
stopped, and several processes can share one folder, each with another --share.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from shutil import copy

import numpy as np

from benchmarks.common import Array, load, parser, table
from benchmarks.corpus_runs import HARM, RUNS, SAME, Case, run_all
from bpp.simulation import blurs
from bpp.simulation.camera import photograph
from bpp.simulation.draws import log_uniform, pick
from bpp.simulation.scenes import SHARES, Scenes

ROOT = Path(__file__).parent.parent

_SIDE, _LONGEST_SHAKE = 192, 28
_KINDS = {"clean": 0.3, "noisy": 0.2, **{kind: share / 2 for kind, share in blurs.SHARES.items()}}
_NOISES = {"white": 0.3, "photons": 0.1, "grain": 0.1, "raw": 0.25, "processed": 0.25}
_LEAST_CONTRAST = 0.04
"""Nobody brings an empty sky to be restored, and nothing can be told from one."""


def draw_case(scenes: Scenes, number: int) -> Case:
    random = np.random.default_rng([scenes.seed, number])
    kind, subject = pick(_KINDS, random), pick(SHARES, random)
    blurred = kind in blurs.SHARES
    kernel = blurs.draw_blur(kind if blurred else "none", random, _LONGEST_SHAKE)
    tries = (scenes.draw(_SIDE + len(kernel) - 1, random, subject) for _ in range(100))
    scene = next(scene for scene in tries if scene.mean(axis=0).std() > _LEAST_CONTRAST)
    scene = scene.mean(axis=0, keepdims=True) if random.random() < 0.25 else scene
    noise = "none" if kind == "clean" or (blurred and random.random() < 0.2) else pick(_NOISES, random)
    quality = int(random.integers(90 if kind == "clean" else 75, 99)) if random.random() < 0.3 else None
    shot = photograph(scene, kernel, noise, random, quality, strength=log_uniform(0.15, 0.6, random) if blurred else 1)
    pixels = np.rint(255 * shot.photo).astype(np.uint8).transpose(1, 2, 0)
    deviation = float((shot.photo - shot.noiseless).std())
    return Case(number, kind, subject, noise, pixels, shot.jpeg, shot.sharp, kernel, deviation)


def summary(folder: Path, count: int) -> str:
    """A run's figure is left out of each row for which any of its cases is lacking."""
    groups = defaultdict(list)
    for number in range(count):
        case = pickle.loads((folder / "cases" / f"{number}.pickle").read_bytes())
        names = [case.kind if case.kind != "noisy" else f"noisy: {case.noise}", "~all"]
        for name in names + ["blurred, all", f"blurred {case.subject}"] * (case.kind in blurs.SHARES):
            groups[name].append(number)

    def values(run: str, key: str, numbers: list[int]) -> Array | None:
        files = [folder / run / f"{number}.json" for number in numbers]
        return np.array([json.loads(file.read_text())[key] for file in files]) if all(map(Path.exists, files)) else None

    def scores(run: str, name: str) -> list[float | None]:
        """The mean gain, and the share harmed in per cent."""
        own = values(run, "same" if name == "clean" else "gain", groups[name])
        if own is None or name == "~all":
            return [None, None]
        return [None, 100 * float(np.mean(own < SAME))] if name == "clean" else [own.mean(), 100 * np.mean(own < -HARM)]

    rows = []
    for name, numbers in sorted(groups.items()):
        (gain, harmed), (told, _) = scores("blind", name), scores("told", name) if name != "clean" else (None, None)
        kind, turned = (values(run, "kind", numbers) for run in ("blind", "turned"))
        steady = None if kind is None or turned is None else 100 * np.mean(kind == turned)
        loss = None if gain is None or told is None else told - gain
        rows.append([name.lstrip("~"), len(numbers), gain, harmed, loss, steady, *scores("release", name)])
    header = "kind", "cases", "gain", "% harmed", "loss against the truth", "% steady", "release's gain", "its % harmed"
    return table(header, rows)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--output", type=Path, default=Path("results/corpus"))
    options.add_argument("--cases", type=int, default=1000)
    options.add_argument("--seed", type=int, default=100, help="training uses 0, and its validation 1")
    options.add_argument("--runs", nargs="*", default=list(RUNS), choices=list(RUNS))
    options.add_argument("--release", metavar="COMMIT", help="also run this commit's code on the blurred cases")
    options.add_argument("--share", default="1/1", help="K/N: do only every Nth case, from the Kth")
    args = options.parse_args()
    planes = (np.rint(255 * one).astype(np.uint8).repeat(3 // len(one), 0) for one in load(args.data).values())
    scenes = Scenes([np.ascontiguousarray(photo.transpose(1, 2, 0)) for photo in planes], args.seed)
    (args.output / "cases").mkdir(parents=True, exist_ok=True)
    for number in range(args.cases):
        if not (file := args.output / "cases" / f"{number}.pickle").exists():
            file.write_bytes(pickle.dumps(draw_case(scenes, number)))
    first, step = map(int, args.share.split("/"))
    numbers = range(first - 1, args.cases, step)
    for run in args.runs:
        run_all(args.output, run, run, numbers, args.weights)
    if args.release:
        with tempfile.TemporaryDirectory() as tree:
            archive = subprocess.check_output(["git", "archive", args.release], cwd=ROOT)
            subprocess.run(["tar", "-x"], input=archive, cwd=tree, check=True)
            for name in ("corpus_runs.py", "scores.py"):
                copy(ROOT / "benchmarks" / name, Path(tree, "benchmarks"))
            cases = (pickle.loads((args.output / "cases" / f"{number}.pickle").read_bytes()) for number in numbers)
            arguments = [str(args.output.absolute()), *(str(one.number) for one in cases if one.kind in blurs.SHARES)]
            subprocess.run([sys.executable, "-m", "benchmarks.corpus_runs", *arguments], cwd=tree, check=True)
    print(summary(args.output, args.cases))


if __name__ == "__main__":
    main()
