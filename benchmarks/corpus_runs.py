"""What `benchmarks.corpus` does with each case. It needs only what every release has, so that it can score one."""

import json
import pickle
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from benchmarks.common import Array, keep_freed_memory, restore
from benchmarks.scores import aligned_psnr, psnr
from bpp.images.formats.pillow import compression_noise
from bpp.images.picture import Picture
from bpp.restoration.engine import Observer
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings

HARM, SAME = 0.3, 42.0
"""In dB: a case is harmed if it loses the first, or if it was clean and does not stay within the second of itself."""
_BORDER = 16


class Case(NamedTuple):
    number: int
    kind: str
    subject: str
    noise: str
    pixels: Array
    jpeg: bytes | None
    sharp: Array
    kernel: Array
    deviation: float

    def picture(self, pixels: Array | None = None) -> Picture:
        """As it is read from its file, or other `pixels` from a file like it."""
        lost = compression_noise(Image.open(BytesIO(self.jpeg)), Path()) if self.jpeg else 0.0
        return Picture(np.ascontiguousarray(self.pixels if pixels is None else pixels), compression_noise=lost)

    def gain(self, restored: Array) -> float:
        images = restored, self.picture().floats(255)
        if self.kernel.size == 1:
            return psnr(images[0], self.sharp) - psnr(images[1], self.sharp)
        return aligned_psnr(images[0], self.sharp, _BORDER) - aligned_psnr(images[1], self.sharp, _BORDER)


class _Kind(Observer):
    """Notes the kind of the first blur that is planned, and ends the run there unless `goes_on`."""

    def __init__(self, goes_on: bool) -> None:
        self.kind, self._goes_on = "", goes_on

    def on_run_planned(self, run: Run) -> None:
        name, blur = run.plan.degradation.blur.name.partition(":")[0], run.plan.degradation.blur.kernel
        self.kind = self.kind or ("none" if blur.size == 1 else "shake" if name == "motion" else name)
        if not self._goes_on:
            raise InterruptedError


def blind(case: Case, settings: Settings) -> dict[str, Any]:
    result = restore(case.picture(), None, settings, [found := _Kind(goes_on=True)])
    image, used = (
        result.image.cpu().numpy(),
        {key: result.settings[key] for key in ("kernel", "noise_level", "remarks")},
    )
    return {"gain": case.gain(image), "same": psnr(image, case.picture().floats(255)), "kind": found.kind, **used}


def told(case: Case, settings: Settings) -> dict[str, Any]:
    """Given the kernel and the noise's standard deviation. Without a blur, given the best of a few levels."""
    if case.kind == "clean":
        return {"gain": 0.0}
    if case.kernel.size > 1:
        results = [restore(case.picture(), None, settings, kernel=case.kernel, noise_level=case.deviation)]
    else:
        levels = np.minimum(case.deviation * np.array([1, 1.5, 2.2, 3.3]), 0.5).tolist()
        results = [restore(case.picture(), None, settings, task="denoise", noise_level=n, max_sweeps=0) for n in levels]
    return {"gain": max(case.gain(result.image.cpu().numpy()) for result in results)}


def turned(case: Case, settings: Settings) -> dict[str, Any]:
    """The kind of blur that is found after mirroring, transposing or cropping by 3 px, which take turns."""
    changed = (case.pixels[:, ::-1], case.pixels.swapaxes(0, 1), case.pixels[3:, 3:])[case.number % 3]
    with suppress(InterruptedError):
        restore(case.picture(changed), None, settings, [found := _Kind(goes_on=False)])
    return {"kind": found.kind}


RUNS = {"blind": blind, "told": told, "turned": turned}


def run_all(folder: Path, run: str, name: str, numbers: Iterable[int], weights: str = "bundled") -> None:
    """Each result goes to `folder`/`name`, unless it is there already."""
    (folder / name).mkdir(exist_ok=True)
    for number in numbers:
        if not (file := folder / name / f"{number}.json").exists():
            case = Case(*pickle.loads((folder / "cases" / f"{number}.pickle").read_bytes()))
            with warnings.catch_warnings(action="ignore"):
                file.write_text(json.dumps(RUNS[run](case, Settings(weights=weights))))


if __name__ == "__main__":
    keep_freed_memory()
    run_all(Path(sys.argv[1]), "blind", "release", map(int, sys.argv[2:]))
