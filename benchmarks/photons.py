"""Photon counts under a Gaussian blur of 1.5 px: beside Richardson–Lucy, and what happens to the flux of stars."""

from dataclasses import replace
from itertools import count, product

import numpy as np
from scipy import ndimage
from skimage.restoration import richardson_lucy

from benchmarks.common import Array, load, parser, restore, table, to_grey
from benchmarks.scores import psnr
from bpp.images.picture import Picture
from bpp.restoration.settings import Settings

KERNEL = "gaussian:1.5"
_PSF = Settings(kernel=KERNEL).blur.kernel
_PADDING, _APERTURE, _SPACING = 32, 8, 32


def counted(scene: Array, seed: int = 0) -> Array:
    """The photons that a blurred H×W scene gives."""
    return np.random.default_rng(seed).poisson(ndimage.convolve(scene.astype(float), _PSF, mode="reflect"))


def restored(photons: Array, settings: Settings) -> Array:
    """As a float file is, with no more given than the kernel."""
    picture = Picture(photons.astype(np.float32)[..., None])
    kernel = KERNEL if settings.task == "deblur" else None
    return restore(picture, None, settings, kernel=kernel).image[0].cpu().numpy() * picture.data_range()


def best_richardson_lucy(photons: Array, scene: Array, peak: float) -> tuple[float, int]:
    """The PSNR and the iteration. The picture is mirrored first, since scikit-image takes all beyond it for black."""
    padded, best = np.pad(photons / peak, _PADDING, mode="symmetric"), (0.0, 0)
    for iterations in count(1):
        estimate = richardson_lucy(padded, _PSF, iterations, clip=False)[_PADDING:-_PADDING, _PADDING:-_PADDING]
        best = max(best, (psnr(estimate, scene / peak), iterations))
        if iterations > best[1] + 2:
            break
    return best


def lead(pictures: dict[str, Array], settings: Settings) -> str:
    rows = []
    for (name, clean), peak in product(pictures.items(), (40, 200)):
        scene = to_grey(clean)[0] * (peak / to_grey(clean).max())
        photons = counted(scene)
        theirs, iterations = best_richardson_lucy(photons, scene, peak)
        before, ours = (psnr(picture / peak, scene / peak) for picture in (photons, restored(photons, settings)))
        rows.append([name, peak, before, theirs, iterations, ours, ours - theirs])
    rows.append(["mean", *[""] * 5, np.mean([row[-1] for row in rows])])
    return table(["picture", "peak", "input", "Richardson–Lucy", "iterations", "bpp", "lead"], rows)


def stars(settings: Settings, side: int = 12) -> str:
    """`side`² isolated stars at random places within their pixels. Each flux is summed over a disc, less the sky."""
    down, across = np.indices((_SPACING, _SPACING)) - _SPACING // 2
    distance, rows = np.hypot(down, across), []

    def cells(picture: Array) -> Array:
        return picture.reshape(side, _SPACING, side, _SPACING).swapaxes(1, 2).reshape(-1, _SPACING, _SPACING)

    for sky in (0, 5, 100, 2000):
        random = np.random.default_rng(sky)
        fluxes = random.permutation(np.resize([1e3, 1e4, 1e5, 1e6], side**2))
        shifts = random.uniform(-0.5, 0.5, (2, side**2, 1, 1))
        points = fluxes[:, None, None] * (1 - abs(down - shifts[0])).clip(0) * (1 - abs(across - shifts[1])).clip(0)
        scene = sky + points.reshape(side, side, _SPACING, _SPACING).swapaxes(1, 2).reshape(side * _SPACING, -1)
        photons = counted(scene)
        before, after = (cells(picture) - sky for picture in (photons, restored(photons, settings)))
        for flux in np.unique(fluxes):
            given, found = (values[fluxes == flux][:, distance <= _APERTURE].sum(1) for values in (before, after))
            rings = [after[fluxes == flux][:, np.rint(distance) == radius].mean() for radius in range(1, 15)]
            shares = given / flux - 1, found / flux - 1, found / given - 1
            errors = 100 * abs(shares[0]).max(), 100 * shares[1].mean(), *(100 * abs(s).max() for s in shares[1:])
            rows.append([sky, f"{flux:,.0f}", *errors, float(min(rings)), float(after.min() + sky)])
    errors_in = ["input: worst %", "bpp: mean %", "worst %", "worst from the input %"]
    return table(["sky", "flux", *errors_in, "darkest ring − sky", "least value"], rows)


def main() -> None:
    args = parser(__doc__).parse_args()
    settings = Settings(weights=args.weights)
    print(lead(load(args.data), settings), stars(settings), stars(replace(settings, task="denoise")), sep="\n")


if __name__ == "__main__":
    main()
