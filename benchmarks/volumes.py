"""Volumes under a wide-field PSF, with an open border.

`lead` scores bpp, given only the PSF, against 3-D Richardson–Lucy stopped at its best iteration. `scale` runs the whole
command on a large volume and on a tenth of it, within a bound on its memory (Unix only). `blocks` compares one block
with eight. `lenses` compares `--kernel widefield` with the ideal PSF, on stacks from lenses that are not ideal.
"""

import argparse
import tempfile
import time
from itertools import count, product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from scipy import fft, ndimage, signal

import bpp
from benchmarks.common import Array, keep_freed_memory, table
from benchmarks.scale import whole_process
from bpp.operators.optics import Microscope, point_spread_function
from bpp.simulation.specimens import SPECIMENS

_FRAME, _BEYOND = (32, 64, 64), (4, 10, 10)
"""What is measured, and how far the drawn specimens go on beyond that."""
_OPTICS = Microscope(aperture=1.45, immersion=1.515, wavelength=461, voxel=(0.3, 0.13, 0.13))


def scenes(files: list[Path], seed: int) -> dict[str, Array]:
    """The drawn ones, and clean stacks, which are reduced three times across to lose their own noise and blur."""
    shape = tuple(side + 2 * more for side, more in zip(_FRAME, _BEYOND, strict=True))
    drawn = {name: draw(shape, np.random.default_rng(seed)) for name, draw in SPECIMENS.items()}
    read = {file.stem: ndimage.gaussian_filter(tifffile.imread(file).astype(np.float32), (0, 1, 1)) for file in files}
    return {name: stack[:, ::3, ::3] for name, stack in read.items()} | drawn


def observed(scene: Array, psf: Array, peak: float) -> tuple[Array, Array]:
    """The photons counted in the middle of the scene, and the truth there. Nothing shines beyond the scene."""
    starts = [max(0, (side - wanted) // 2) for side, wanted in zip(scene.shape, _FRAME, strict=True)]
    frame = tuple(slice(start, start + side) for start, side in zip(starts, _FRAME, strict=True))
    whole = signal.fftconvolve(scene, psf)
    light = whole[tuple(slice(taps // 2, taps // 2 + side) for taps, side in zip(psf.shape, scene.shape, strict=True))]
    factor = peak / light[frame].max()
    return np.random.default_rng(0).poisson(factor * light[frame].clip(0)).astype(np.float32), factor * scene[frame]


def score(volume: Array, truth: Array) -> float:
    """The PSNR, with the truth's brightest voxel as the peak."""
    return float(10 * np.log10(truth.max() ** 2 / np.mean((volume - truth) ** 2)))


def best_richardson_lucy(photons: Array, psf: Array, truth: Array) -> tuple[float, int, float]:
    """The PSNR, the iteration and the seconds until then. It solves for the margin too (Bertero and Boccacci, 2005)."""
    sides = list(zip(photons.shape, psf.shape, strict=True))
    grid = [fft.next_fast_len(side + taps - 1, real=True) for side, taps in sides]
    seen = tuple(slice(taps - 1, taps - 1 + side) for side, taps in sides)
    frame = tuple(slice(taps - 1 - taps // 2, taps - 1 - taps // 2 + side) for side, taps in sides)
    transfer, measured = torch.fft.rfftn(torch.from_numpy(psf).float(), grid), torch.from_numpy(photons)

    def spread(values: torch.Tensor) -> torch.Tensor:
        padded = torch.zeros(grid)
        padded[seen] = values
        return torch.fft.irfftn(torch.fft.rfftn(padded) * transfer.conj(), grid).clamp(min=0)

    began, best, sensitivity = time.perf_counter(), (-np.inf, 0, 0.0), spread(torch.ones_like(measured))
    inverse = torch.where(sensitivity > 1e-5, 1 / sensitivity, 0)
    estimate = measured.mean() * (inverse > 0)
    for iteration in count(1):
        predicted = torch.fft.irfftn(torch.fft.rfftn(estimate) * transfer, grid)[seen]
        estimate = (estimate * spread(measured / predicted.clamp(min=1e-9)) * inverse).clamp(min=1e-20)
        best = max(best, (score(estimate[frame].numpy(), truth), iteration, time.perf_counter() - began))
        if iteration > 1.1 * best[1] + 10:
            break
    return best


def lead(args: argparse.Namespace, psf: Array) -> str:
    rows: list[list[Any]] = []
    for (name, scene), peak in product(scenes(args.scenes, args.seed).items(), (100, 2000)):
        photons, truth = observed(scene, psf, peak)
        theirs, result = best_richardson_lucy(photons, psf, truth), bpp.restore(photons, kernel=psf, axes="ZYX")
        ours = score(result.image, truth)
        rows.append([name, peak, score(photons, truth), *theirs, ours, result.seconds, ours - theirs[0]])
        print(*rows[-1], flush=True)
    rows.append(["mean", *[""] * 7, np.mean([row[-1] for row in rows])])
    return table(["scene", "peak", "input", "Richardson–Lucy", "iterations", "seconds", "bpp", "seconds", "lead"], rows)


def blocks(args: argparse.Namespace, psf: Array) -> str:
    photons, truth = observed(next(iter(scenes(args.scenes, args.seed).values())), psf, 100)
    results = (bpp.restore(photons, kernel=psf, axes="ZYX", blocks=count) for count in (1, 8))
    rows = [["x".join(map(str, one.settings["blocks"])), score(one.image, truth), one.seconds] for one in results]
    return table(["blocks", "PSNR", "seconds"], rows)


def lenses(args: argparse.Namespace, _: Array) -> str:
    """All are sold as NA 1.45. Every second stack also has an even glow, half as bright as the rest of its light."""
    sold = _OPTICS._replace(voxel=(0.3, 0.2, 0.2))
    real = {"ideal": sold, "apodised": sold._replace(falloff=3.0), "NA 1.25": sold._replace(aperture=1.25)}
    stated: dict[str, Any] = {
        "na": sold.aperture,
        "immersion": sold.immersion,
        "wavelength": sold.wavelength,
        "voxel_size": sold.voxel,
    }
    rows: list[list[Any]] = []
    for index, ((name, scene), lens) in enumerate(product(scenes(args.scenes, args.seed).items(), real)):
        photons, truth = observed(scene, point_spread_function(real[lens], _FRAME), 1000)
        glow = index % 2 * photons.mean() / 2
        photons += np.random.default_rng(1).poisson(glow, photons.shape)
        ideal = bpp.restore(photons, kernel=point_spread_function(sold, photons.shape), axes="ZYX")
        chosen = bpp.restore(photons, kernel="widefield", axes="ZYX", **stated)
        before, after = (score(result.image - glow, truth) for result in (ideal, chosen))
        rows.append([name, lens, "yes" if glow else "no", before, after, chosen.settings["kernel"], after - before])
        print(*rows[-1], flush=True)
    rows.append(["mean", *[""] * 5, np.mean([row[-1] for row in rows])])
    return table(["scene", "lens", "glow", "ideal PSF", "widefield", "chosen", "gain"], rows)


def scale(args: argparse.Namespace, psf: Array) -> str:
    """The volumes are one small one, mirrored out."""
    photons, _ = observed(scenes([], args.seed)["nuclei"], psf, 100)
    rows: list[list[Any]] = []
    for shape in ((64, 162, 162), (64, 512, 512)):
        volume = np.pad(photons.astype(np.uint16), [(0, more) for more in np.subtract(shape, _FRAME)], "symmetric")
        with tempfile.TemporaryDirectory() as folder:
            tifffile.imwrite(Path(folder, "in.tif"), volume, imagej=True, metadata={"axes": "ZYX"})
            np.save(Path(folder, "psf.npy"), psf)
            flags, began = ["--image", "in.tif", "--kernel", "psf.npy", "--max-host-memory", "2GB"], time.perf_counter()
            entry, peak = whole_process(folder, "bundled", flags)
        seconds, layout = time.perf_counter() - began, "x".join(map(str, entry["settings"]["blocks"]))
        rows.append(["×".join(map(str, shape[::-1])), layout, peak / 1e9, seconds, seconds / volume.size * 1e6])
    return table(
        ["volume", "blocks", "peak GB", "seconds", "for a million voxels", "ratio"],
        [[*row, row[-1] / rows[0][-1]] for row in rows],
    )


def main() -> None:
    keep_freed_memory()
    sections = {"lead": lead, "blocks": blocks, "lenses": lenses, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", type=Path, help="clean Z stacks, beside the two drawn specimens")
    parser.add_argument("--psf", type=Path, help="a TIFF; by default that of NA 1.45 in oil at 461 nm")
    parser.add_argument("--seed", type=int, default=100, help="of the drawn specimens; the defaults were chosen on 7")
    parser.add_argument("--sections", nargs="+", choices=list(sections), default=list(sections))
    args = parser.parse_args()
    psf = tifffile.imread(args.psf) if args.psf else point_spread_function(_OPTICS, (64, 512, 512))
    for name in args.sections:
        print(sections[name](args, psf / psf.sum()), flush=True)


if __name__ == "__main__":
    main()
