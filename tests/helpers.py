"""Small inputs, and references that do not use the code under test."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

import bpp
from bpp.images.sources import locate

ROOT = Path(__file__).parent.parent


def photo(height=64, width=64, name="astronaut", top=90, left=180):
    """H×W×3 or H×W, 8 bits."""
    return np.array(Image.open(locate(f"sample:{name}")))[top : top + height, left : left + width]


def save(path, array, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(array).save(path, **options)
    return path


def psnr(picture, clean):
    a, b = (np.asarray(x) / (255 if np.asarray(x).dtype == np.uint8 else 1) for x in (picture, clean))
    return -10 * np.log10(np.mean((a.clip(0, 1) - b) ** 2) + 1e-20)


def camera(clean, kernel, noise, margin=16, seed=0):
    """Blur, crop, add noise and round to 8 bits. Returns that and the clean crop."""
    blurred = ndimage.convolve(clean / 255, kernel[..., None] if clean.ndim == 3 else kernel)
    inner = np.s_[margin:-margin, margin:-margin]
    noisy = blurred[inner] + noise * np.random.default_rng(seed).standard_normal(blurred[inner].shape)
    return np.rint(255 * noisy.clip(0, 1)).astype(np.uint8), clean[inner]


def varying_blur(plane, psfs, frame=None, mode="constant"):
    """Each point is spread by a linear blend of the PSFs at the centres of the frame's equal cells."""
    frame = frame or tuple(slice(0, side) for side in plane.shape)
    hats = []
    for part, side, count in zip(frame, plane.shape, psfs.shape, strict=False):
        centres = part.start + (np.arange(count) + 0.5) * (part.stop - part.start) / count - 0.5
        hats.append([np.interp(np.arange(side), centres, unit) for unit in np.eye(count)])
    return sum(
        ndimage.convolve(plane * np.outer(hats[0][row], hats[1][column]), psfs[row, column], mode=mode)
        for row, column in np.ndindex(psfs.shape[:2])
    )


def shaky_path():
    """A hook of about 13 px, drawn as a hand that slows down would draw it."""
    time = np.linspace(0, 1, 2000) ** 0.7
    path = np.array([5 * np.sin(4 * time), 11 * time + 2 * np.cos(7 * time)])
    kernel, *_ = np.histogram2d(*(path - path.mean(axis=1, keepdims=True)), bins=17, range=[(-8.5, 8.5)] * 2)
    kernel = ndimage.gaussian_filter(kernel, 0.5)
    return kernel / kernel.sum()


def found(picture, **options):
    """The result of the estimates alone."""
    return bpp.restore(picture, max_sweeps=0, final_denoise=False, **options)


def random(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def dense(operator, kernel, scale=1):
    """The matrix of an operator on one channel, from SciPy: convolve, cut out the frame, subsample, mask."""
    columns = []
    for unit in np.eye(np.prod(operator.domain)):
        pad = max(kernel.shape)
        padded = np.pad(unit.reshape(operator.domain), pad, mode="wrap" if operator.circular else "constant")
        image = ndimage.convolve(padded, kernel, mode="constant")[pad:-pad, pad:-pad]
        image = image[operator.frame][::scale, ::scale]
        columns.append((image if operator.seen is None else image * operator.seen[0].numpy()).ravel())
    return torch.from_numpy(np.array(columns).T)


def script(name, *arguments, cwd, **options):
    return subprocess.Popen(
        [sys.executable, str(ROOT / name), *map(str, arguments)],
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def listing_threads():
    """An environment for `script`, which `gloo_threads_at_exit` needs."""
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests/cli/at_exit")))}


def gloo_threads_at_exit():
    """Of two processes, on Linux. Such a thread can abort a process whose work is done."""
    return [name for rank in (0, 1) for name in Path(f"threads{rank}").read_text().split() if "gloo" in name]


def finish(process):
    """Exit status, output and error output."""
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    return process.returncode, output, errors
